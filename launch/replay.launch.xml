<launch>
  <arg name="model" description="The model file, from kbr-filter train."/>
  <arg name="bag" description="The bag or CSV log to replay. It must hold the true state."/>
  <arg name="report" default="report.html" description="Where to write the report."/>
  <arg name="rate" default="1.0" description="Speed against real time. 0: as fast as the nodes go."/>
  <arg name="namespace" default="" description="The robot's namespace."/>
  <arg name="params_file" default="$(find-pkg-share kbr_filter)/config/params.yaml"
       description="The nodes' other parameters."/>

  <!-- Plays the bag to the three filters in simulated time, and scores what they publish. -->
  <include file="$(find-pkg-share kbr_filter)/launch/stop_on_exit.py"/>
  <include file="$(find-pkg-share kbr_filter)/launch/compare.launch.xml">
    <arg name="model" value="$(var model)"/>
    <arg name="namespace" value="$(var namespace)"/>
    <arg name="params_file" value="$(var params_file)"/>
    <arg name="use_sim_time" value="true"/>
  </include>

  <node pkg="kbr_filter" exec="replay_node" name="replay_node" namespace="$(var namespace)" output="screen">
    <param from="$(var params_file)"/>
    <param name="model" value="$(var model)" type="str"/>
    <param name="bag" value="$(var bag)" type="str"/>
    <param name="report" value="$(var report)" type="str"/>
    <param name="rate" value="$(var rate)"/>
  </node>
</launch>
