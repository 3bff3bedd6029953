"""Device logic, with stand-ins and torch's fake tensors. None of it has run on a GPU."""

import json
from contextlib import contextmanager, nullcontext
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from helpers import options, settings
from torch._subclasses.fake_tensor import FakeTensorMode

from coca_mpi import InputError, RunError
from coca_mpi.checks.memory import memory_per_rank
from coca_mpi.config.schema import load_config
from coca_mpi.emulator.architectures import trained_network
from coca_mpi.emulator.catalogue import find_model
from coca_mpi.emulator.devices import Device, choose_device
from coca_mpi.emulator.loading import check_gpu
from coca_mpi.emulator.one_pass import OnePassVNet
from coca_mpi.emulator.torch_inference import TorchPredictor, inference, streams_of
from coca_mpi.parallel.communicator import Communicator
from coca_mpi.parallel.regions import blocks, cube
from coca_mpi.planning.plan import make_plan
from coca_mpi.research.calibration.calibrate import calibrate
from coca_mpi.research.training import loop
from coca_mpi.research.training.recipe import load_recipe
from coca_mpi.research.training.through_solver import ThroughSolver
from coca_mpi.research.training.universes import Universes
from coca_mpi.simulation.resolve import predictor_for, resolve

CPU = Device("float32")
V100, A100, H100 = (7, 0), (8, 0), (9, 0)
INPUTS = np.random.default_rng(0).normal(size=(12, 20, 20, 20)).astype(np.float32)


@pytest.fixture
def node(monkeypatch):
    """Two 80 GB GPUs, whose tensors stay on the CPU. `calls` lists what would open a context on
    one, `pinned` the bytes of each request for pinned memory, and `current` is an index."""
    node = SimpleNamespace(gpus=[A100] * 2, builds=["sm_75", "sm_80", "sm_90"], calls=[], pinned=[])
    node.current, empty, to, conv3d = 0, torch.empty, torch.Tensor.to, torch.nn.functional.conv3d

    def set_device(device):
        node.calls.append(("current", device.index))
        node.current = device.index

    @contextmanager
    def as_current(device):
        before = node.current
        set_device(device)
        try:
            yield
        finally:
            node.current = before

    def stream(device):
        node.calls.append(("stream", device.index))
        return SimpleNamespace(synchronize=lambda: None)

    def recorded_empty(*size, pin_memory=False, **options):
        tensor = empty(*size, **options)
        node.pinned += [tensor.nbytes] * pin_memory
        return tensor

    def copied(tensor, *targets, **options):
        if targets and isinstance(targets[0], torch.device) and targets[0].type == "cuda":
            node.calls.append(("copy", targets[0].index))
            return tensor.clone()
        return to(tensor, *targets, **options)

    def summed_in_float32(values, weight, bias, **options):
        """As on a GPU. A CPU with no bfloat16 would take minutes to emulate it."""
        widened = (each if each is None else each.float() for each in (values, weight, bias))
        return conv3d(*widened, **options).to(values.dtype)

    for name, stand_in in {
        "is_available": lambda: bool(node.gpus),
        "device_count": lambda: len(node.gpus),
        "get_device_capability": lambda device: node.gpus[device.index],
        "get_arch_list": lambda: node.builds,
        "mem_get_info": lambda device: (80 << 30, 80 << 30),
        "memory_reserved": lambda device: 0,
        "memory_allocated": lambda device: 0,
        "set_device": set_device,
        "device": as_current,
        "is_bf16_supported": lambda: True,
        "Stream": stream,
        "stream": lambda stream: nullcontext(),
    }.items():
        monkeypatch.setattr(torch.cuda, name, stand_in)
    monkeypatch.setattr(torch, "empty", recorded_empty)
    monkeypatch.setattr(torch.Tensor, "to", copied)
    monkeypatch.setattr(torch.nn.functional, "conv3d", summed_in_float32)
    streams_of.cache_clear()
    yield node
    streams_of.cache_clear()
    trained_network.cache_clear()
    check_gpu.cache_clear()


def setup_of(side, **emulator):
    return resolve(load_config(settings(side, "coca", emulator=emulator)))


def predict(predictor):
    return predictor.predict(INPUTS, predictor.tiling(cube(20), 20))


def test_a_rank_makes_its_gpu_current_before_it_uses_it(node, monkeypatch):
    monkeypatch.setattr(Communicator, "local_rank", lambda comm: (1, 2))
    predictor_for(Communicator(), setup_of(16))
    assert node.calls[0] == ("current", 1) and {index for _, index in node.calls} == {1}


def test_the_callers_gpu_is_current_again_after_a_run(node, monkeypatch):
    monkeypatch.setattr(Communicator, "local_rank", lambda comm: (1, 2))
    predictor, during = predictor_for(Communicator(), setup_of(16, precision="float32")), []
    assert node.current == 0
    hook = predictor.network.register_forward_hook(lambda *_: during.append(node.current))
    predict(predictor)
    hook.remove()
    assert set(during) == {1} and node.current == 0


@pytest.mark.parametrize("precision", ["float32", "bfloat16"])
@pytest.mark.parametrize("model", ["fast-2", "n-body", "paper"])
def test_a_gpu_that_differs_by_round_off_passes_its_check(node, model, precision):
    check_gpu(find_model(model), choose_device("cuda", precision, 0, 1))
    assert ("copy", 0) in node.calls


@pytest.mark.parametrize(
    ("precision", "fault"),
    [
        ("float32", lambda output: output * 1.01),
        ("bfloat16", lambda output: output.roll(1, -1)),
        ("bfloat16", lambda output: output.index_fill(0, torch.tensor([3]), torch.nan)),
    ],
)
def test_a_gpu_that_gives_wrong_numbers_stops_the_run(node, cli, tmp_path, precision, fault):
    config = settings(16, "coca", emulator={"precision": precision})
    network = predictor_for(Communicator(), resolve(load_config(config))).network
    network.register_forward_hook(lambda module, inputs, output: fault(output))
    check_gpu.cache_clear()
    code, _, error = cli(*options(config))
    assert code == 1 and "GPU 0 differs from the CPU's" in error and not list(tmp_path.iterdir())
    assert cli(*options(config), "--set", "emulator.device=cpu")[0] == 0


def test_the_network_is_timed_on_the_gpu_beside_the_cpu(node, cli):
    assert cli("bench", "--quick", "--only", "network", *options(settings(16, "coca")))[0] == 0
    rows = json.loads(Path("benchmark/network.json").read_text())["devices"]
    shifts = {name: row["median_shift_in_cells"] for name, row in rows.items()}
    assert shifts["cpu, float32"] == 0 and ("copy", 0) in node.calls
    assert shifts["cuda, float32"] < 1e-5 < shifts["cuda, bfloat16"] < 0.03


def test_training_makes_its_gpu_current_before_it_builds_the_network(node, monkeypatch, tmp_path):
    def stop(recipe, device):
        raise InputError(f"built after {node.calls}")

    monkeypatch.setattr(Communicator, "local_rank", lambda comm: (1, 2))
    monkeypatch.setattr(loop, "ThroughSolver", stop)
    with pytest.raises(InputError, match="built after .*'current', 1"):
        loop.train(Communicator(), load_recipe({"output": {"directory": str(tmp_path)}}), calibrate)


def test_no_cuda_tensor_is_sent_to_another_rank():
    sent, comm = [], Communicator()
    comm.allgather = lambda state: sent.extend(state.values()) or [state]
    with FakeTensorMode():
        state = {"gates": torch.zeros(3, device="cuda:1")}
        tuning = SimpleNamespace(state_dict=lambda: state, load_state_dict=lambda state: None)
        rollout = SimpleNamespace(mixture=torch.zeros(1), tunings=["3"], tuning=lambda n: tuning)
        objective = SimpleNamespace(
            recipe=load_recipe({}),
            rollout=rollout,
            reference=lambda box: None,
            universes=Universes(load_recipe({})),
            frame=lambda *_: None,
            _fit_tuning=lambda *_: None,
        )
        ThroughSolver.finish(objective, comm)
    assert [tensor.device.type for tensor in sent] == ["cpu"]


@pytest.mark.parametrize(
    ("gpu", "builds", "runs"),
    [
        (V100, "sm_75 sm_80 compute_80", False),
        (V100, "sm_60 sm_70", True),
        ((8, 9), "sm_80 sm_90", True),
        (A100, "sm_86", False),
        ((12, 0), "sm_80 sm_90", False),
        ((12, 0), "sm_90 compute_90", True),
        ((10, 3), "sm_100a compute_90a", False),
        (H100, "sm_90a", True),
        ((10, 3), "sm_100f", True),
        (H100, "gfx90a gfx942", True),
    ],
)
def test_only_a_gpu_that_torch_has_kernels_for_is_taken(node, caplog, gpu, builds, runs):
    node.gpus, node.builds = [gpu], builds.split()
    assert choose_device("auto", "auto", 0, 1).is_gpu == runs
    assert ("runs on the CPU" in caplog.text) != runs
    with nullcontext() if runs else pytest.raises(InputError, match="no kernels for GPU 0"):
        choose_device("cuda", "auto", 0, 1)


def test_ranks_share_out_the_gpus_that_can_run(node):
    node.gpus = [A100, V100, H100]
    chosen = [choose_device("auto", "auto", rank, 3) for rank in range(3)]
    assert [(d.torch_device.index, d.sharers) for d in chosen] == [(0, 2), (2, 1), (0, 2)]


def test_the_plan_is_for_the_device_that_the_config_names(node):
    on_cpu = make_plan(setup_of(256, device="cpu"), 1)
    assert "on this cpu" in str(on_cpu.lines) and not node.calls
    on_gpu = make_plan(setup_of(256), 1)
    assert "on this cuda" in str(on_gpu.lines) and on_gpu.memory > on_cpu.memory
    node.gpus = []  # as on a login node
    assert make_plan(setup_of(256, device="cuda"), 1).memory == on_gpu.memory
    assert make_plan(setup_of(256), 1).memory == on_cpu.memory


def planned_for_pinning(side, ranks, **emulator):
    gpu, cpu = (setup_of(side, device=device, **emulator) for device in ("cuda", "cpu"))
    return memory_per_rank(gpu, ranks) - memory_per_rank(cpu, ranks)


@pytest.mark.parametrize("tile", ["auto", 400])
def test_the_plan_covers_the_pinned_memory_of_a_large_run(node, tile):
    device = choose_device("cuda", "bfloat16", 0, 1)
    predictor = TorchPredictor(trained_network(find_model("fast-2"), device), device, tile)
    inputs = 12 * 2 * predictor.tiling(blocks(1024, 4)[0], 1024).largest_input
    two_rounded_up = 2 * 2 ** np.ceil(np.log2(inputs))
    assert planned_for_pinning(1024, 4, tile=tile, precision="bfloat16") == two_rounded_up
    assert two_rounded_up == (2 << 30 if tile == "auto" else 4 << 30)


def test_all_tiles_pass_through_the_same_two_pinned_buffers(node):
    network = OnePassVNet((8, 4, 4), (1, 1, 1), 5)
    predictor = TorchPredictor(network, choose_device("cuda", "float32", 0, 1), 12)
    expected = predict(TorchPredictor(network, CPU, "auto"))
    for _ in range(2):
        np.testing.assert_allclose(predict(predictor), expected, atol=1e-6)
    assert len(node.pinned) == 2
    assert sum(node.pinned) <= planned_for_pinning(20, 1, tile=12, precision="float32")


def test_every_run_on_a_gpu_uses_the_same_two_streams(node, monkeypatch):
    used = []
    monkeypatch.setattr(torch.cuda, "stream", lambda stream: used.append(stream) or nullcontext())
    network = OnePassVNet((8, 4, 4), (0, 0, 0), 1)
    for _ in range(3):
        for rank, precision in ((0, "float32"), (0, "bfloat16"), (1, "float32")):
            predict(TorchPredictor(network, choose_device("cuda", precision, rank, 2), 12))
    made = [index for call, index in node.calls if call == "stream"]
    assert made == [0, 0, 1, 1] and len(set(map(id, used))) == 4


@pytest.mark.parametrize("sharers", [1, 3])
def test_memory_that_torch_has_cached_counts_as_free(node, monkeypatch, sharers):
    """After a run, each rank of a 24 GB GPU holds its weights, and has cached its tiles."""
    total = 24 << 30
    rank = SimpleNamespace(weights=0, cached=0)

    def reserved(gpu):
        return rank.weights + rank.cached

    monkeypatch.setattr(torch.cuda, "memory_allocated", lambda gpu: rank.weights)
    monkeypatch.setattr(torch.cuda, "memory_reserved", reserved)
    monkeypatch.setattr(
        torch.cuda, "mem_get_info", lambda gpu: (total - sharers * reserved(gpu), total)
    )
    device = Device("float32", 0, sharers)
    network = trained_network(find_model("paper"), device)

    def tile_shape():
        return TorchPredictor(network, device, "auto").tiling(cube(512), 512).shape

    first = tile_shape()
    rank.cached = device.budget()
    assert device.budget() == pytest.approx(0.8 * total / sharers) and tile_shape() == first
    rank.weights = 1 << 30
    assert device.budget() == pytest.approx(0.8 * (total / sharers - rank.weights))


def test_a_run_that_finds_a_gpu_checks_its_memory_again(node, monkeypatch):
    setup = setup_of(512)
    enough_on_a_cpu = memory_per_rank(setup, 1)
    monkeypatch.setattr("coca_mpi.checks.memory.node_memory", lambda: enough_on_a_cpu + 1)
    with pytest.raises(InputError, match="of memory"):
        predictor_for(Communicator(), setup)


def failing(message, above):
    class Cramped(OnePassVNet):
        def stream(self, read, write, shape, wraps):
            if np.prod(shape) * 8 > above:
                raise RuntimeError(message)
            return super().stream(read, write, shape, wraps)

    torch.manual_seed(0)
    return TorchPredictor(Cramped((8, 4, 4), (0, 0, 0), 1), CPU, "auto")


@pytest.mark.parametrize(
    "message",
    [
        "GET was unable to find an engine to execute this computation",
        "FIND was unable to find an engine to execute this computation",
        "Unable to find a valid cuDNN algorithm to run convolution",
        "cuDNN error: CUDNN_STATUS_INTERNAL_ERROR_DEVICE_ALLOCATION_FAILED",
        "CUDA error: CUBLAS_STATUS_ALLOC_FAILED when calling `cublasCreate(handle)`",
    ],
)
def test_each_way_of_running_out_of_memory_is_retried(message):
    expected = predict(failing(message, np.inf))
    np.testing.assert_allclose(predict(failing(message, 19**3)), expected, atol=1e-6)
    with pytest.raises(RunError, match=f"smallest tile: {message[:30]}"):
        predict(failing(message, 0))


def test_other_errors_are_not_retried(caplog):
    with pytest.raises(RuntimeError, match="illegal memory access"):
        predict(failing("CUDA error: an illegal memory access was encountered", 19**3))
    assert not caplog.text


BACKENDS = torch.backends
OPERATIONS = BACKENDS.cudnn.conv, BACKENDS.cuda.matmul, BACKENDS.mkldnn.conv, BACKENDS.mkldnn.matmul


def precisions():
    return [owner.fp32_precision for owner in (*OPERATIONS, BACKENDS, BACKENDS.cudnn)]


@pytest.mark.parametrize(
    ("owner", "value"),
    [
        (BACKENDS, "ieee"),
        (BACKENDS, "tf32"),
        (BACKENDS, "bf16"),
        (BACKENDS.cudnn, "tf32"),
        (BACKENDS.cuda.matmul, "tf32"),
        (BACKENDS.mkldnn.matmul, "bf16"),
    ],
    ids=["ieee", "tf32", "bf16", "cudnn", "cublas", "mkldnn"],
)
def test_the_callers_precision_neither_counts_nor_changes(owner, value):
    predictor = TorchPredictor(OnePassVNet((8, 4, 4), (1, 1, 1), 1), CPU, "auto")
    untouched, expected = precisions(), predict(predictor)
    owner.fp32_precision = value
    try:
        chosen = precisions()
        with inference(CPU, 1):
            assert set(precisions()) == {"ieee"}
        np.testing.assert_array_equal(predict(predictor), expected)
        assert precisions() == chosen
    finally:
        owner.fp32_precision = "none"
    assert precisions() == untouched


@pytest.mark.parametrize("habit", [lambda: torch.autocast("cpu"), lambda: torch.device("meta")])
def test_nor_do_the_callers_autocast_and_default_device(habit):
    def fields():
        return predict(
            TorchPredictor(trained_network.__wrapped__(find_model("fast"), CPU), CPU, "auto")
        )

    expected = fields()
    with habit():
        np.testing.assert_array_equal(fields(), expected)
