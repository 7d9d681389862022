<launch>
  <arg name="datum" default="" description="The map's origin, as LAT,LON,ALT. Empty: the first fix."/>
  <arg name="fix_topic" default="fix" description="The NavSatFix topic, or several with commas between."/>
  <arg name="imu_topic" default="imu" description="The Imu topic. Empty: there is none."/>
  <arg name="odom_topic" default="" description="The wheels' Odometry topic, if there is one."/>
  <arg name="model" default="" description="A model from kbr-filter train, in place of all those."/>
  <arg name="namespace" default="" description="The robot's namespace."/>
  <arg name="use_sim_time" default="false" description="Follow /clock."/>
  <arg name="params_file" default="$(find-pkg-share kbr_filter)/config/params.yaml"
       description="The node's other parameters."/>

  <node pkg="kbr_filter" exec="kbr_node" name="kbr_node" namespace="$(var namespace)" output="screen">
    <param from="$(var params_file)"/>
    <param name="model" value="$(var model)" type="str"/>
    <param name="datum" value="$(var datum)" type="str"/>
    <param name="fix_topic" value="$(var fix_topic)" type="str"/>
    <param name="imu_topic" value="$(var imu_topic)" type="str"/>
    <param name="odom_topic" value="$(var odom_topic)" type="str"/>
    <param name="use_sim_time" value="$(var use_sim_time)"/>
    <remap from="~/odometry" to="odometry/filtered"/>
    <remap from="~/fix" to="gps/filtered"/>
  </node>
</launch>
