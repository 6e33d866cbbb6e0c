"""A run on the fused engine: its tasks, metrics and checkpoints."""

import contextlib
import gc
import io
import math
from collections.abc import Iterator
from dataclasses import asdict
from typing import TYPE_CHECKING

import numpy as np

from tune_plasticity.config.run import Run
from tune_plasticity.data.dataset import Dataset
from tune_plasticity.data.seeds import rng
from tune_plasticity.fused import checkpoints
from tune_plasticity.fused.memory import KEEP_GRADIENT, MEASURE_GRADIENT
from tune_plasticity.fused.network import Network
from tune_plasticity.fused.pixels import PackedImages, dense, packed
from tune_plasticity.fused.plan import Plan, Target, host
from tune_plasticity.fused.rules.activations import trace_activation
from tune_plasticity.fused.rules.graph import NO_FORMULA, Formula
from tune_plasticity.fused.rules.symbols import NotFusable
from tune_plasticity.fused.rules.tracing import trace
from tune_plasticity.methods.base import Method
from tune_plasticity.networks.mlp_weights import Sizes, initial_parameters
from tune_plasticity.problems.permuted import streams
from tune_plasticity.problems.permuted.fused_subject import FusedSubject
from tune_plasticity.problems.permuted.metrics import Observed, measure
from tune_plasticity.problems.permuted.problem import Permuted, sizes_of
from tune_plasticity.problems.permuted.tasks import Layout, Tasks
from tune_plasticity.training.learner import Diverged, Learner, Metrics, WrongEngine

if TYPE_CHECKING:
    from torch import nn

    from tune_plasticity.fused.pauses import Pauses


@contextlib.contextmanager
def _without_collecting() -> Iterator[None]:
    """The search for garbage takes a seventh of torch's import."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


class FusedLearner(Learner):
    """Trains one task of the permuted problem in each `advance`. `target` is this CPU unless given."""

    def __init__(self, run: Run[Permuted], data: Dataset, target: Target | None = None) -> None:
        self.run, self.task, self._tasks = run, 0, Tasks(run, data)
        self.labels, layout = self._tasks.data.y_train, self._tasks.layout
        self.pauses: Pauses | None = None
        with self._refusing():
            self._build(sizes_of(run, layout.pixels, layout.outputs), target or host())
        self._seed_kernel()
        self._subject = FusedSubject(run, data, layout, self.network) if run.measures else None

    def _build(self, sizes: Sizes, target: Target) -> None:
        run, problem, mirror = self.run, self.run.problem, None
        classes = {slot: run.component(slot).load() for slot in run.method_slots}
        self._unit_slot = next(
            (slot for slot, method in classes.items() if "kernel_part" in vars(method)), ""
        )
        unit_method = classes[self._unit_slot].kernel_part if self._unit_slot else ""
        in_python = [
            method for slot, method in classes.items() if method is not Method and slot != self._unit_slot
        ]
        if in_python or run.decay:  # only then is torch imported
            with _without_collecting():
                from tune_plasticity.fused.pauses import Pauses
                from tune_plasticity.problems.permuted.components import build_mirror
                from tune_plasticity.problems.permuted.obstacles import check_classes

            check_classes(run)
            mirror = build_mirror(run, sizes.pixels, sizes.classes)
        self._activation = self._trace_activation(sizes.units[0])
        program, numbers = mirror.traced if mirror else trace([], problem.step_rule, sizes.shapes)
        kind = "f4" if self._tasks.layout.is_float else "u1" * (problem.pixel_range != (0, 1))
        self._images = self._arrange_data(kind, target.is_narrow(sizes.units[0]))
        plan = Plan(
            **asdict(sizes),
            target=target,
            common=self._images.common,
            batch=problem.batch_size,
            dense=kind,
            pixel_range=problem.pixel_range,
            squared_error=problem.is_regression,
            program=program,
            formula=self._activation[0],
            clears=bool(unit_method and run.clears),
            unit_method=unit_method,
            init=problem.init if unit_method else "",
            shows_gradient=any(
                hasattr(method, "act") or method.metrics is not Method.metrics for method in in_python
            ),
        )
        self.network = Network(plan, self._images)
        self._set_hyperparameters(numbers)
        self.network.write(self.network.memory.weights, initial_parameters(sizes, problem.init, run.seed))
        if mirror and in_python:
            self.pauses = Pauses(mirror, self.network, run.seed)
        self.network.prepare()

    def _arrange_data(self, dense_kind: str, is_narrow: bool) -> PackedImages:
        """The data set as the kernel reads it, if the tasks' inputs can be that."""
        data, layout = self._tasks.data, self._tasks.layout
        if not len(data.x_train) or (data.shape, data.is_float) != (layout.shape, layout.is_float):
            return dense(np.zeros((1, layout.pixels)))  # never read
        # The common pixels are part of the kernel, and a user's stream may light others in each task.
        keeps_images = self.run.component("stream").load() in streams.BUILT_IN
        return dense(data.x_train) if dense_kind else packed(data, keeps_images and is_narrow)

    def _trace_activation(self, units: int) -> tuple[Formula, list[float]]:
        run, component = self.run, self.run.component("activation")
        if component.name == "relu":
            return NO_FORMULA, []
        shape = (run.problem.batch_size, units)
        return trace_activation(component.load(), run.params("activation"), shape, component.plugin)

    @contextlib.contextmanager
    def _refusing(self) -> Iterator[None]:
        try:
            yield
        except NotFusable as reason:
            raise WrongEngine(
                f"the fused engine cannot run the method {self.run.method!r}, which {reason}. "
                "Add `engine: torch` to its stage's set, or use --set engine=torch."
            ) from reason

    def _set_hyperparameters(self, numbers: list[float]) -> None:
        problem, m = self.run.problem, self.network.memory
        beta1 = problem.beta1 if problem.optimizer == "adamw" else problem.momentum
        settings = {
            "lr": problem.lr,
            "beta1": beta1,
            "beta2": problem.beta2,
            "beta1_power": 1,
            "beta2_power": 1,
        }
        for name, value in settings.items():
            m.settings[name][()] = value
        m.numbers[:], m.formula_numbers[:] = numbers, self._activation[1]
        for name, field in m.fields.items():
            if not field.shape:
                m.of_units[name][()] = min(self.run.params(self._unit_slot)[name], 2**62)

    def _seed_kernel(self) -> None:
        """The kernel's randomness starts afresh in each task, so a checkpoint holds none of it."""
        state = self.network.memory.random
        state[:] = rng(self.run.seed, "kernel", self.task).integers(-(2**31), 2**31, state.shape)

    @property
    def updates_made(self) -> int:
        return int(self.network.memory.updates)

    @property
    def reinitialized(self) -> int:
        """Since the learner was made or loaded."""
        return int(self.network.memory.reinitialized) + int(
            self.pauses.method.reinitialized if self.pauses else 0
        )

    def _show_task(self) -> int:
        """Give the network the task's images and labels. Returns how many there are."""
        network = self.network
        if self.run.component("stream").load() is streams.permute:
            network.show(
                self._images, streams.pixel_permutation(self.run.seed, self.task, network.plan.pixels)
            )
            return len(self.labels)
        images, self.labels = self._tasks[self.task]
        if images is not self._tasks.data.x_train:
            network.show(network.arrange(images))
        elif network.images is not self._images:
            network.show(self._images)
        return len(images)

    def advance(self) -> Metrics:
        network, m, pauses = self.network, self.network.memory, self.pauses
        shown = streams.schedule(self.run.seed, self.task, self._show_task(), self.run.problem)
        m.correct[()] = m.loss[()] = m.gradient_sum[()] = 0
        reinitialized = self.reinitialized
        self._seed_kernel()
        marks = np.zeros(len(shown.batches), np.uint8)
        sampled = streams.gradient_sample(len(marks))
        marks[sampled] = MEASURE_GRADIENT
        marks[-1] |= KEEP_GRADIENT
        with self._refusing(), pauses.during_task(self.task) if pauses else contextlib.nullcontext():
            dead, features = network.probe(shown.probe)
            self.train(shown.batches, marks)
            self._check_activation()
            observed = Observed(
                accuracy=None if network.plan.squared_error else float(m.correct) / shown.batches.size,
                loss=float(m.loss) / shown.batches.size,
                gradient_magnitude=float(m.gradient_sum) / len(sampled) / len(network.order),
                reinitialized=self.reinitialized - reinitialized,
                dead=dead,
                features=features,
                weights=network.read(m.weights),
            )
            metrics = measure(observed)
            if not all(map(math.isfinite, metrics.values())):  # the task's last update broke the weights
                raise Diverged
            metrics |= pauses.metrics(metrics) if pauses else {}
        self.task += 1
        return metrics

    def subject(self) -> FusedSubject:
        assert self._subject is not None
        return self._subject.at(self.task - 1)

    def _check_activation(self) -> None:
        is_users = self.run.component("activation").plugin
        if is_users and repr(self._trace_activation(self.network.plan.units[0])) != repr(self._activation):
            raise NotFusable("has an activation that depends on a Python value which changes during the run")

    def train(self, batches: np.ndarray, marks: np.ndarray) -> None:
        """Updates as for `Network.train`, with pauses for a periodic method, which may change its period."""
        done, marks = 0, marks.copy()
        while self.pauses and (ahead := self.pauses.next_pause(self.updates_made)):
            if (stop := done + ahead) > len(batches):
                break
            marks[stop - 1] |= KEEP_GRADIENT
            if len(self.pauses.mirror.paused) > 1:  # a rule may have to know which update is the last
                self.network.train(batches[done : stop - 1], self.labels, marks[done : stop - 1])
                done, self.network.memory.settings["pausing"][()] = stop - 1, 1
            self.network.train(batches[done:stop], self.labels, marks[done:stop])
            self.network.memory.settings["pausing"][()] = 0
            self.pauses.act()
            done = stop
        if done < len(batches):
            self.network.train(batches[done:], self.labels, marks[done:])

    def dump_state(self) -> bytes:
        arrays = {"task": np.array(self.task), **checkpoints.dump(self.network)}
        arrays["layout"] = np.array([*self._tasks.layout.shape, self._tasks.layout.outputs])
        if self.pauses:
            arrays["method"] = self.pauses.dump_state()
            arrays["states"] = np.array(self.network.plan.program.states, str)
        buffer = io.BytesIO()
        np.savez(buffer, allow_pickle=False, **arrays)
        return buffer.getvalue()

    def load_state(self, state: bytes) -> None:
        with np.load(io.BytesIO(state), allow_pickle=False) as saved, self._refusing():
            self.task = int(saved["task"])
            checkpoints.load(self.network, saved)
            if self.pauses:
                self.pauses.load_state(saved.get("method"), self.task)
        self.network.prepare()

    def retune(self, earlier: Permuted) -> None:
        """The kernel has its own run's settings from the start, but for those that a checkpoint holds."""
        problem = self.run.problem
        if (problem.beta1, problem.beta2) != (earlier.beta1, earlier.beta2):
            self.network.set_steps(int(self.network.memory.steps))
        if self.pauses:
            from tune_plasticity.problems.permuted.components import retune_optimizer

            retune_optimizer(problem, earlier, self.pauses.method, self.pauses.mirror.optimizer)
            self.pauses.mirror.watch_anew()
            if problem.lr != earlier.lr:
                self.network.memory.settings["lr"][()] = problem.lr

    @staticmethod
    def load_model(run: Run[Permuted], data: Dataset, state: bytes) -> "nn.Module":
        import torch

        from tune_plasticity.problems.permuted.components import build_model, with_permutation

        with np.load(io.BytesIO(state), allow_pickle=False) as saved:
            *shape, outputs = map(int, saved.get("layout", (*data.shape, data.classes)))
            layout = Layout(tuple(shape), outputs)
            names, model = sizes_of(run, layout.pixels, outputs).shapes, build_model(run, layout)
            model.load_state_dict({name: torch.from_numpy(saved[f"0.{name}"]) for name in names})
            return with_permutation(run, model, data.shape, int(saved["task"]))
