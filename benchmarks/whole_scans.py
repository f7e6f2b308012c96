"""Time, memory and quality of `jaxsplit reconstruct` on whole volumes and large slices.

python -m benchmarks.whole_scans dense [--size 256] [--baseline CHECKOUT]
python -m benchmarks.whole_scans head head_phantom.npz
python -m benchmarks.whole_scans cone [--size 256]
python -m benchmarks.whole_scans large [--size 2048] [--baseline CHECKOUT]
"""

import argparse
import dataclasses
import tempfile
import time
from pathlib import Path

import jax
import numpy as np

from benchmarks.command import reconstruct
from jaxsplit import ct

SLICES, VIEWS_PER_PIXEL, NOISE = 16, 240 / 256, 0.01
HEAD = {"spacing": 1.552, "source_origin": 1000.0, "source_detector": 1500.0}
HEAD_VIEWS, HEAD_SECONDS, MOST_VOLUMES = 41, 180, 16


def parallel_scan(size: int, views: int, slices: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Phantoms, their angles, and their sinograms with noise of 1% of the highest reading.

    The readings come from pixels and bins of half the size, so that they fit no library's model.
    """
    contrasts = np.linspace(1, 0.7, slices)[:, None, None] * 8 / size
    fine, angles = (
        np.asarray(ct.shepp_logan(2 * size)),
        np.linspace(0, np.pi, views, endpoint=False),
    )
    A = ct.ParallelBeam(fine.shape, angles, 2 * size, spacing=0.5, pixel_size=0.5)
    clean = contrasts * np.asarray(A(fine)).reshape(views, size, 2).mean(axis=2)
    phantom = fine.reshape(size, 2, size, 2).mean(axis=(1, 3))
    noisy = np.random.default_rng(0).normal(clean, NOISE * clean.max())
    return np.float32(contrasts * phantom), angles, np.float32(noisy)


def svmbir_run(sinograms: np.ndarray, angles: np.ndarray, cache: Path) -> tuple[np.ndarray, float]:
    """svmbir's volume with its default settings, and its time."""
    import svmbir

    views_first, start = np.ascontiguousarray(sinograms.swapaxes(0, 1)), time.perf_counter()
    # Its angles start a quarter turn from ours, and run the other way.
    volume = svmbir.recon(views_first, -np.pi / 2 - angles, svmbir_lib_path=str(cache), verbose=0)
    return volume, time.perf_counter() - start


def dense(args: argparse.Namespace, folder: Path) -> bool:
    """Sixteen noisy slices from many views, in turns with svmbir, and beside another checkout."""
    size, matrix = args.size or 256, args.svmbir_cache or folder
    truth, angles, sinograms = parallel_scan(size, round(VIEWS_PER_PIXEL * size), SLICES)
    np.save(scan := folder / "scan.npy", sinograms)
    flags = "--arc", 180, "--layout", "slices,views,bins"

    def show(name: str, volume: np.ndarray, seconds: float, remark: str) -> tuple[float, float]:
        snr = float(ct.snr(truth, volume))
        print(f"{name:10} {seconds:6.1f} s, {snr:.3f} dB. {remark}", flush=True)
        return seconds, snr

    def command(name: str, **options: Path) -> tuple[float, float]:
        run = reconstruct(scan, *flags, **options)
        return show(name, run.image, run.seconds, run.ending)

    command("first run", cache=folder)
    svmbir_run(sinograms[:1], angles, matrix)
    rounds = [
        (
            command("later run", cache=folder),
            show("svmbir", *svmbir_run(sinograms, angles, matrix), "Its matrix is cached."),
        )
        for _ in range(args.rounds)
    ]
    (seconds, snr), (peer, _) = np.median(rounds, axis=0)
    print(f"In the median, {seconds / peer:.2f} of svmbir's time")
    least = command("baseline", checkout=args.baseline)[1] if args.baseline else -np.inf
    return bool(seconds <= peer and snr >= least)


def head(args: argparse.Namespace, folder: Path) -> bool:
    """A real cone beam from a quarter of its views, judged by how well it predicts the others."""
    flags = [
        part for name, value in HEAD.items() for part in (f"--{name.replace('_', '-')}", value)
    ]
    flags += ["--preview", args.preview.resolve()] if args.preview else []
    run = reconstruct(args.scan, "--cone", "--views", HEAD_VIEWS, "--bin", args.bin, *flags)
    every, used = (
        ct.load_scan(args.scan, cone=True, views=views, **HEAD) for views in (None, HEAD_VIEWS)
    )
    unseen, project = ~np.isin(every.angles, used.angles), jax.jit(lambda A, x: A(x))

    def error(volume: np.ndarray) -> float:
        """On the detector's own pixels, however coarse the volume is."""
        height, size, _ = volume.shape
        voxel = every.pixel_size * every.size / size
        A = dataclasses.replace(every, size=size, height=height, pixel_size=voxel).projector()
        miss = np.asarray(project(A, volume)) - every.sinogram
        return float(np.linalg.norm(miss[unseen]) / np.linalg.norm(every.sinogram[unseen]))

    ours, fdk = error(run.image), error(ct.fbp(used.projector(), used.sinogram))
    print(f"{run.said}{run.seconds:.0f} s, {run.peak_bytes / 1e9:.2f} GB")
    print(f"The other {unseen.sum()} views are missed by {ours:.2%}, and from FDK by {fdk:.2%}")
    return ours < fdk and run.seconds < HEAD_SECONDS


def cone(args: argparse.Namespace, folder: Path) -> bool:
    """The peak memory of a cone beam, beyond its data and what a tiny one takes."""

    def peak(size: int, views: int = 16) -> int:
        axis = np.linspace(-1, 1, size, dtype=np.float32)
        ball = np.sqrt(np.maximum(0.6 - axis[:, None] ** 2 - axis**2, 0))
        noise = NOISE * np.random.default_rng(0).standard_normal((views, size, size), np.float32)
        np.save(scan := folder / "scan.npy", ball + noise)
        run = reconstruct(
            scan, "--cone", "--arc", 360, "--layout", "views,slices,bins", "--margin", 0,
            "--center", (size - 1) / 2, "--source-origin", 3 * size, "--source-detector", 3 * size,
            "--max-steps", 10,
        )  # fmt: skip
        return run.peak_bytes - noise.nbytes

    size = args.size or 256
    volumes = (peak(size) - peak(16)) / (4 * size**3)
    print(f"A cone beam of {size}³ peaks at {volumes:.1f} volumes beside its data")
    return volumes <= MOST_VOLUMES


def large(args: argparse.Namespace, folder: Path) -> bool:
    """One slice as a synchrotron gives it."""
    size = args.size or 2048
    truth, angles, sinograms = parallel_scan(size, round(1800 / 2048 * size), 1)
    np.save(scan := folder / "scan.npy", sinograms[0])

    def command(name: str, **checkout: Path) -> tuple[float, float, int]:
        run = reconstruct(scan, "--arc", 180, "--layout", "views,bins", **checkout)
        snr = float(ct.snr(truth[0], run.image))
        print(
            f"{name}, {size}² from {len(angles)} views: {run.seconds:.0f} s, "
            f"{run.peak_bytes / 1e9:.2f} GB, {snr:.2f} dB. {run.ending}",
            flush=True,
        )
        return run.seconds if run.ending.startswith("Converged") else np.inf, snr, run.peak_bytes

    seconds, snr, peak = command("ours")
    if not args.baseline:
        return seconds < np.inf
    old_seconds, old_snr, old_peak = command("baseline", checkout=args.baseline)
    print(f"{seconds / old_seconds:.2f} of the baseline's time")
    return seconds <= old_seconds / 6 and snr >= old_snr - 0.2 and peak <= old_peak


def main() -> int:
    """Print the figures of one part, and fail if they miss its target."""
    parts = {part.__name__: part for part in (dense, head, cone, large)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("part", choices=[*parts])
    parser.add_argument("scan", type=Path, nargs="?", help="for head: head_phantom.npz")
    parser.add_argument("--size", type=int, help="the side of a slice")
    parser.add_argument(
        "--baseline", type=Path, help="for dense and large: a checkout to compare with"
    )
    parser.add_argument("--svmbir-cache", type=Path, help="for dense: keeps its matrix")
    parser.add_argument("--rounds", type=int, default=3, help="for dense: turns with svmbir")
    parser.add_argument("--bin", type=int, default=2, help="for head: the command's --bin")
    parser.add_argument("--preview", type=Path, help="for head: draw its three planes")
    args = parser.parse_args()
    if args.part == "head" and args.scan is None:
        parser.error("head needs the scan")
    with tempfile.TemporaryDirectory() as folder:
        return int(not parts[args.part](args, Path(folder)))


if __name__ == "__main__":
    raise SystemExit(main())
