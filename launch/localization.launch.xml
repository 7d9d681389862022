<launch>
  <arg name="map" default="" description="A nav2 map. Empty: the model's own, or that in params_file."/>
  <arg name="model" default="" description="A model file, from kbr-filter train. Empty: the map is the model."/>
  <arg name="namespace" default="" description="The robot's namespace."/>
  <arg name="use_sim_time" default="false" description="Follow /clock."/>
  <arg name="params_file" default="$(find-pkg-share kbr_filter)/config/nav2.yaml"
       description="The node's other parameters; nav2's own file will do."/>
  <arg name="autostart" default="true" description="False waits for a lifecycle manager."/>
  <arg name="use_lifecycle_manager" default="false"
       description="Start nav2's lifecycle manager, which RViz's panel talks to. A model with a map implies it."/>
  <arg name="use_respawn" default="false" description="Start the node again if it dies."/>
  <arg name="log_level" default="info" description="debug, info, warn, error or fatal."/>
  <arg name="use_composition" default="false" description="As in nav2, but unused: the node is Python."/>
  <arg name="container_name" default="" description="As in nav2, but unused."/>

  <!-- Takes the place of nav2's localization_launch.py. -->
  <let name="kbr_serves_map"
       value="$(eval 'len(r&quot;$(var map)&quot;) == 0 or len(r&quot;$(var model)&quot;) == 0')"/>
  <let name="kbr_map" value="$(var map)" if="$(var kbr_serves_map)"/>
  <let name="kbr_map" value="" unless="$(var kbr_serves_map)"/>
  <let name="kbr_is_managed"
       value="$(eval 'not $(var kbr_serves_map) or &quot;$(var use_lifecycle_manager)&quot;.lower() in (&quot;true&quot;, &quot;1&quot;)')"/>
  <!-- nav2's bringup pushes the namespace and also passes it, so it must not be added twice. -->
  <let name="kbr_namespace"
       value="$(eval '&quot;$(var namespace)&quot; * (not &quot;$(var ros_namespace /)&quot;.endswith(&quot;/&quot; + &quot;$(var namespace)&quot;.strip(&quot;/&quot;)))')"/>

  <node pkg="kbr_filter" exec="kbr_node" name="kbr_node" namespace="$(var kbr_namespace)" output="screen"
        respawn="$(var use_respawn)" respawn_delay="2.0" args="--ros-args --log-level $(var log_level)">
    <param from="$(find-pkg-share kbr_filter)/config/nav2.yaml"/>
    <param from="$(var params_file)"/>
    <param name="model" value="$(var model)" type="str"/>
    <param name="map" value="$(var kbr_map)" type="str"/>
    <param name="nav2_file" value="$(var params_file)" type="str"/>
    <param name="use_sim_time" value="$(var use_sim_time)"/>
    <param name="autostart" value="$(var autostart)"/>
    <param name="nav2" value="true"/>
    <param name="publish_map" value="$(var kbr_serves_map)"/>
    <remap from="/tf" to="tf"/>
    <remap from="/tf_static" to="tf_static"/>
  </node>

  <node unless="$(var kbr_serves_map)" pkg="nav2_map_server" exec="map_server" name="map_server"
        namespace="$(var kbr_namespace)" output="screen">
    <param from="$(var params_file)"/>
    <param name="yaml_filename" value="$(var map)" type="str"/>
    <param name="use_sim_time" value="$(var use_sim_time)"/>
  </node>
  <node if="$(var kbr_is_managed)" pkg="nav2_lifecycle_manager" exec="lifecycle_manager"
        name="lifecycle_manager_localization" namespace="$(var kbr_namespace)" output="screen">
    <param name="node_names" value="$(eval '[&quot;map_server&quot;] * (not $(var kbr_serves_map)) + [&quot;kbr_node&quot;]')"/>
    <param name="autostart" value="$(var autostart)"/>
    <param name="bond_timeout" value="0.0"/>
    <param name="use_sim_time" value="$(var use_sim_time)"/>
  </node>
</launch>
