"""A trained one-pass V-net in 16-bit fixed point. Its inputs and outputs are stored as bfloat16."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from coca_mpi.emulator.geometry import LayerShape, OnePassGeometry, Wraps, crop
from coca_mpi.emulator.inference import Predictor
from coca_mpi.emulator.int16.layer import ONE, IntegerLayer, padded_width, paired
from coca_mpi.emulator.tiles import NetworkTiles
from coca_mpi.kernels.bfloat import narrow, widen
from coca_mpi.kernels.jit import kernel
from coca_mpi.kernels.threads import in_parts
from coca_mpi.kernels.vectors import prefetch
from coca_mpi.parallel.regions import Region

_CACHED_VOXELS = 1024  # of the widest level


@kernel
def _read_rows(fields: np.ndarray, corner: tuple[int, int, int], rows: np.ndarray) -> None:
    """Copy the periodic `fields`, (C, x, y, z), into fixed-point `rows`, (Y, C, 2, 2, 2Z)."""
    _, nx, ny, nz = fields.shape
    depth = rows.shape[4]
    limit = np.float32(32767)
    for channel in range(len(fields)):
        for i in range(2):
            plane = fields[channel, (corner[0] + i) % nx]
            for j in range(2 * len(rows)):
                done = 0
                start = corner[2] % nz
                while done < depth:
                    run = min(depth - done, nz - start)
                    source = plane[(corner[1] + j) % ny, start:]
                    target = rows[j // 2, channel, i, j % 2, done:]
                    for k in range(run):
                        value = np.rint(widen(source[k]) * np.float32(ONE))
                        target[k] = np.int32(min(max(value, -limit), limit))
                    done += run
                    start = 0


@kernel
def _write_pairs(
    pairs: np.ndarray,
    line_pairs: np.ndarray,
    line: np.ndarray,
    corner: tuple[int, int, int],
    fields: np.ndarray,
) -> None:
    """Do the work of `_write_rows`, with `pairs` and `line_pairs` as 32-bit views."""
    lo = max(0, -corner[2])
    hi = min(len(line), fields.shape[3] - corner[2])
    kept = line[lo:]
    for j in range(max(0, -corner[1]), min(2 * len(pairs), fields.shape[2] - corner[1])):
        voxels = pairs[j // 2]
        for channel in range(len(fields)):
            for i in range(max(0, -corner[0]), min(2, fields.shape[1] - corner[0])):
                pair = np.uint64((2 * channel + i) * 2 + j % 2)
                target = fields[channel, corner[0] + i, corner[1] + j, corner[2] + lo :]
                for k in range(0, hi, 32):
                    prefetch(target, k + fields.shape[3])
                for k in range(len(voxels)):
                    line_pairs[k] = voxels[k, pair]
                for k in range(hi - lo):
                    target[k] = narrow(np.float32(kept[k]) * np.float32(1 / ONE), target)


def _write_rows(rows: np.ndarray, corner: tuple[int, int, int], fields: np.ndarray) -> None:
    """Copy `rows`, (Y, Z, 8C or more), into `fields`, (C, x, y, z), dropping what is outside."""
    line = np.empty(2 * rows.shape[1], np.int16)  # numba compiles views slowly
    _write_pairs(rows.view(np.uint32), line.view(np.uint32), line, corner, fields)


class _Level:
    """Values on a grid of voxels, padded by one periodic layer on the axes that wrap."""

    def __init__(self, shape: Sequence[int], channels: int, wraps: Wraps) -> None:
        self._wraps = wraps
        sides = (n + 2 if wrap else n for n, wrap in zip(shape, wraps, strict=True))
        self._all = np.empty((*sides, channels), np.int16)
        self.values = self._all[tuple(slice(1, -1) if wrap else slice(None) for wrap in wraps)]

    def wrapped(self) -> np.ndarray:
        """Fill the periodic padding, and return the padded array."""
        for axis in np.flatnonzero(self._wraps):
            layers = self._all.swapaxes(0, axis)
            layers[0], layers[-1] = layers[-2], layers[1]
        return self._all


class IntegerVNet(OnePassGeometry):
    """Follows `OnePassVNet.forward`, layer for layer, with the `weights` of its state_dict."""

    def __init__(
        self,
        weights: Mapping[str, np.ndarray],
        widths: Sequence[int],
        depths: Sequence[int],
        rank: int,
    ) -> None:
        super().__init__(widths, depths, rank)
        unused = dict(weights)

        def arrays(name: str, shape: LayerShape) -> tuple[np.ndarray, np.ndarray]:
            weight, bias = (unused.pop(f"{name}.{part}") for part in ("weight", "bias"))
            taps = (shape.outputs, *[shape.size] * 3, shape.inputs)
            return weight.reshape(taps), bias.reshape(shape.outputs)

        single = {name: arrays(name, shape) for name, shape in self.single.items()}
        self._stem, self._narrow, self._down, self._head = (
            IntegerLayer(*single[name]) for name in ("stem", "narrow", "down", "head")
        )
        self._widen = IntegerLayer(*single["widen"], "after")
        self._descent, self._bottom, self._ascent = (
            [
                IntegerLayer(*arrays(f"{name}.{n}", shape), "before")
                for n, shape in enumerate(shapes)
            ]
            for name, shapes in self.residual.items()
        )
        corners = (np.split(array, 8) for array in single["up"])
        self._up = [IntegerLayer(*corner) for corner in zip(*corners, strict=True)]
        if unused:
            raise ValueError(f"it has no place for {', '.join(unused)}")

    def run(
        self,
        inputs: np.ndarray,
        source: Sequence[int],
        shape: Sequence[int],
        wraps: Wraps,
        fields: np.ndarray,
        target: Sequence[int],
        threads: int,
    ) -> None:
        """Run one padded tile of `shape` voxels.

        It is read from the corner `source` of `inputs`, and written at `target` in `fields`.
        """
        wide = np.empty((*shape, self._stem.outputs), np.int16)
        half = _Level(shape, self._narrow.outputs, wraps)

        def encode(x: int, rows: slice) -> None:
            stem = wide[x : x + 1, rows]
            count, depth = stem.shape[1:3]
            read = np.empty((count, len(inputs), 2, 2, 2 * depth), np.int16)
            _read_rows(inputs, (source[0] + 2 * x, source[1] + 2 * rows.start, source[2]), read)
            self._stem(read.reshape(1, count, -1, depth, 2).swapaxes(2, 3), stem)
            self._narrow(paired(np.maximum(stem, 0)), half.values[x : x + 1, rows])

        _in_rows(threads, shape, encode)
        last = self._trunk(half, wraps, threads)
        skip = crop(wide, self.padding // 2, wraps)

        def decode(x: int, rows: slice) -> None:
            hidden = np.empty_like(skip[x : x + 1, rows])
            self._widen(paired(last[x : x + 1, rows]), hidden, skip[x : x + 1, rows])
            out = np.empty((*hidden.shape[:3], padded_width(8 * len(fields))), np.int16)
            self._head(paired(hidden), out)
            _write_rows(out[0], (target[0] + 2 * x, target[1] + 2 * rows.start, target[2]), fields)

        _in_rows(threads, last.shape, decode)

    def _trunk(self, half: _Level, wraps: Wraps, threads: int) -> np.ndarray:
        half = _residual(self._descent, half, 0, wraps, threads)
        quarter = _Level([n // 2 for n in half.values.shape[:3]], self._down.outputs, wraps)
        self._down(paired(half.values), quarter.values)
        coarse = _residual(self._bottom, quarter, 0, wraps, threads).values
        skip = crop(half.values, 2 * len(self._bottom), wraps)
        merged = _Level(skip.shape[:3], skip.shape[3], wraps)

        def unfold(lo: int, hi: int) -> None:
            for layer, (i, j, k) in zip(self._up, np.ndindex(2, 2, 2), strict=True):
                corner = np.s_[2 * lo + i : 2 * hi : 2, j::2, k::2]
                layer(paired(coarse[lo:hi]), merged.values[corner], skip[corner])

        in_parts(threads, len(coarse), unfold)
        return _residual(self._ascent, merged, self.spare, wraps, threads).values


def _in_rows(threads: int, shape: Sequence[int], work: Callable[[int, slice], None]) -> None:
    """Call work(plane, rows) on pieces that stay in a core's cache."""
    count = max(1, _CACHED_VOXELS // shape[2])

    def part(start: int, stop: int) -> None:
        for x in range(start, stop):
            for y in range(0, shape[1], count):
                work(x, slice(y, y + count))

    in_parts(threads, shape[0], part)


def _residual(
    layers: Sequence[IntegerLayer], level: _Level, spare: int, wraps: Wraps, threads: int
) -> _Level:
    """Apply residual 3³ convolutions, after dropping `spare` voxels of padding."""
    for layer in layers:
        source = crop(level.wrapped(), spare, wraps)
        skip = crop(level.values, spare + 1, wraps)
        level = _Level(skip.shape[:3], layer.outputs, wraps)
        spare = 0

        def part(lo: int, hi: int) -> None:
            layer(paired(source[lo : hi + 2]), level.values[lo:hi], skip[lo:hi])  # noqa: B023

        in_parts(threads, len(skip), part)
    return level


class IntegerPredictor(Predictor):
    """Runs tiles through an `IntegerVNet`, without torch."""

    network: IntegerVNet

    def _launch(
        self, inputs: np.ndarray, tiling: NetworkTiles, tile: Region, fields: np.ndarray
    ) -> Callable[[], None]:
        source, shape, target = self._tile_position(tiling, tile)
        arguments = inputs, source.tolist(), shape, tiling.wraps, fields, target.tolist()
        return lambda: self.network.run(*arguments, self.threads)
