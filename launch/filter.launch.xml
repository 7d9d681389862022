<launch>
  <arg name="model" description="The model file, from kbr-filter train."/>
  <arg name="namespace" default="" description="The robot's namespace."/>
  <arg name="use_sim_time" default="false" description="Follow /clock."/>
  <arg name="params_file" default="$(find-pkg-share kbr_filter)/config/params.yaml"
       description="The nodes' other parameters."/>

  <node pkg="kbr_filter" exec="kbr_node" name="kbr_node" namespace="$(var namespace)" output="screen">
    <param from="$(var params_file)"/>
    <param name="model" value="$(var model)" type="str"/>
    <param name="use_sim_time" value="$(var use_sim_time)"/>
  </node>
</launch>
