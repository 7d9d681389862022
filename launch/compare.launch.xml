<launch>
  <arg name="model" description="The model file, from kbr-filter train."/>
  <arg name="namespace" default="" description="The robot's namespace."/>
  <arg name="use_sim_time" default="false" description="Follow /clock."/>
  <arg name="params_file" default="$(find-pkg-share kbr_filter)/config/params.yaml"
       description="The nodes' other parameters."/>

  <!-- The filter beside the EKF and the UKF. Only kbr_node publishes tf. -->
  <include file="$(find-pkg-share kbr_filter)/launch/filter.launch.xml">
    <arg name="model" value="$(var model)"/>
    <arg name="namespace" value="$(var namespace)"/>
    <arg name="use_sim_time" value="$(var use_sim_time)"/>
    <arg name="params_file" value="$(var params_file)"/>
  </include>

  <node pkg="kbr_filter" exec="ekf_node" name="ekf_node" namespace="$(var namespace)" output="screen">
    <param from="$(var params_file)"/>
    <param name="model" value="$(var model)" type="str"/>
    <param name="use_sim_time" value="$(var use_sim_time)"/>
    <param name="publish_tf" value="false"/>
  </node>
  <node pkg="kbr_filter" exec="ukf_node" name="ukf_node" namespace="$(var namespace)" output="screen">
    <param from="$(var params_file)"/>
    <param name="model" value="$(var model)" type="str"/>
    <param name="use_sim_time" value="$(var use_sim_time)"/>
    <param name="publish_tf" value="false"/>
  </node>
</launch>
