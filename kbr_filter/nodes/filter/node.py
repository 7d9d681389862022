"""The managed node behind kbr_node, ekf_node and ukf_node."""

from concurrent.futures import ThreadPoolExecutor
from typing import Any

from rcl_interfaces.msg import SetParametersResult
from rclpy.lifecycle import TransitionCallbackReturn
from rclpy.parameter import Parameter
from std_srvs.srv import Empty

from kbr_filter.base.errors import KbrError
from kbr_filter.compiled.progress import watch_compiler
from kbr_filter.nodes.filter.cloud_map import CloudMap
from kbr_filter.nodes.filter.estimator import Estimator
from kbr_filter.nodes.filter.lifecycle import SUCCESS, ManagedNode
from kbr_filter.nodes.filter.map_server import MapServer
from kbr_filter.nodes.filter.parameters import declare_settings
from kbr_filter.nodes.filter.pipeline import Pipeline, input_classes
from kbr_filter.nodes.filter.settings import Settings
from kbr_filter.nodes.filter.waiting import is_simulated

RELOADING = {
    "model",
    "map",
    "scan_topic",
    "odom_topic",
    "fix_topic",
    "imu_topic",
    "datum",
    "config",
}


class FilterNode(ManagedNode):
    """Configuring loads the model, and activating subscribes to its topics."""

    def __init__(self, kind: str) -> None:
        super().__init__(f"{kind}_node")
        self._kind = kind
        self._settings = declare_settings(self)
        self._estimator: Estimator | None = None
        self._pipeline = Pipeline(self, self._settings.nav2)
        is_server = self._settings.nav2 and self._settings.publish_map
        self._map_server = MapServer(self, self._load_map) if is_server else None
        self._cloud_map = CloudMap(self) if self._settings.publish_map else None
        self.add_on_set_parameters_callback(self._on_parameters)
        self.create_service(Empty, "~/reset", self._on_reset)
        self.create_service(Empty, "~/reinitialize_global_localization", self._on_relocalise)
        if self._settings.nav2:
            # nav2's Python navigator waits for a node of this name to be active.
            self.answer_as("amcl")
        if self._settings.autostart:
            self.start_up()

    def on_configure(self, state: Any) -> TransitionCallbackReturn:
        return self.attempt(self._configure)

    def on_activate(self, state: Any) -> TransitionCallbackReturn:
        return self.attempt(self._run)

    def on_deactivate(self, state: Any) -> TransitionCallbackReturn:
        self._pipeline.stop(self._estimator)
        return SUCCESS

    def on_cleanup(self, state: Any) -> TransitionCallbackReturn:
        self._pipeline.stop()
        self._estimator = None
        return SUCCESS

    on_shutdown = on_error = on_cleanup

    def _configure(self) -> None:
        self._estimator = self._load(self._settings)
        if not self._settings.initial_state and self._pipeline.last_pose.restore(self._estimator):
            self.get_logger().info("starting from the last pose, if the sensors agree")
        self._pipeline.stop(self._estimator)

    def spin_once(self) -> None:
        self._pipeline.spin_once()

    def close(self) -> None:
        self._pipeline.stop()
        self.destroy_node()

    def _load(self, settings: Settings) -> Estimator:
        diagnostics = self._pipeline.diagnostics
        # A model that runs on meanwhile has a status of its own.
        note = (lambda _: None) if self._pipeline.is_running else diagnostics.note_compiling
        with watch_compiler(note) as compiling:
            estimator = Estimator(
                self._kind, settings, lambda: is_simulated(self), self._warn, self._pipeline.tree
            )
        diagnostics.compile_seconds += compiling.seconds
        if estimator.is_compiling:
            self.get_logger().info("compiling the rest in the background; steps are slow till then")
        elif compiling.functions:
            self.get_logger().info(f"compiled in {compiling.seconds:.0f} s")
        # A topic that cannot be subscribed to must refuse the model now, before it replaces one.
        input_classes(estimator)
        # These are slow for a large site, and are kept for the servers.
        _ = self._map_server and estimator.grid_map, self._cloud_map and estimator.map_points
        return estimator

    def _load_meanwhile(self, settings: Settings) -> Estimator:
        """The model that is running goes on until this one is ready."""
        with ThreadPoolExecutor(1) as pool:
            self._pipeline.run_until(loading := pool.submit(self._load, settings))
        try:
            return loading.result()
        except KbrError:
            raise
        except Exception as error:
            name = settings.map or settings.model
            raise KbrError(f"{name}: failed to load: {error!r}") from error

    def _warn(self, text: str) -> None:
        self.get_logger().warning(text)

    def _run(self) -> None:
        if (estimator := self._estimator) is None:
            raise KbrError("no model is loaded")
        self._pipeline.start(estimator)
        if self._map_server:
            self._map_server.serve(estimator)
        if self._cloud_map:
            self._cloud_map.show(estimator)
        state, settings = ",".join(estimator.layout.space.names), estimator.settings
        self.get_logger().info(
            f"estimating {state} with {settings.map or settings.model or settings.fix_topic}"
        )

    def _load_map(self, url: str) -> bool:
        is_active = self._pipeline.is_running
        return is_active and self.set_parameters([Parameter("map", value=url)])[0].successful

    def _on_parameters(self, parameters: list[Parameter]) -> SetParametersResult:
        try:
            self._change({parameter.name: parameter.value for parameter in parameters})
        except KbrError as error:
            self.get_logger().error(f"{error}; nothing was changed")
            return SetParametersResult(successful=False, reason=str(error))
        return SetParametersResult(successful=True)

    def _change(self, values: dict[str, Any]) -> None:
        settings = self._settings.updated(values)
        if self._estimator is not None:
            if values.keys() & RELOADING:
                before, self._estimator = self._estimator, self._load_meanwhile(settings)
                if self._pipeline.is_running:
                    if "initial_state" not in values:
                        # The robot has moved since it started.
                        is_update = self._estimator.model.shares_frame_with(before.model)
                        keeps_pose = before.is_localised and (is_update or values.keys() == {"map"})
                        self._estimator.start(before.latest.mean if keeps_pose else None)
                    self._run()
                else:
                    self._pipeline.stop(self._estimator)
            elif "initial_state" in values:
                start = self._pipeline.reset if self._pipeline.is_running else self._estimator.start
                start(settings.initial_state or None)
            self._estimator.use(settings)
        self._settings = settings

    def _on_reset(self, _request: Empty.Request, response: Empty.Response) -> Empty.Response:
        self._pipeline.reset(self._settings.initial_state or None)
        return response

    def _on_relocalise(self, _request: Empty.Request, response: Empty.Response) -> Empty.Response:
        self._pipeline.reset()
        return response
