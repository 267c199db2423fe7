"""Bundle adjustment (Agarwal, Snavely, Seitz and Szeliski) and pose graphs in g2o format."""

import lzma
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxlm

from . import data_path


class Scene(NamedTuple):
    problem: jaxlm.SparseProblem
    start: dict[str, np.ndarray]
    optimum: float


def _quaternion(w: Array) -> tuple[Array, Array]:
    """The scalar and vector parts of the rotation by the vector w."""
    angle = jnp.sqrt((w * w).sum() + 1e-30)
    return jnp.cos(angle / 2), jnp.sin(angle / 2) / angle * w


def _rotate(q: tuple[Array, Array], v: Array) -> Array:
    return v + 2 * jnp.cross(q[1], jnp.cross(q[1], v) + q[0] * v)


def _compose(p: tuple[Array, Array], q: tuple[Array, Array]) -> tuple[Array, Array]:
    return p[0] * q[0] - (p[1] * q[1]).sum(), p[0] * q[1] + q[0] * p[1] + jnp.cross(p[1], q[1])


def _inverse(q: tuple[Array, Array]) -> tuple[Array, Array]:
    return q[0], -q[1]


def reproject(camera: Array, point: Array, pixel: Array) -> Array:
    seen = _rotate(_quaternion(camera[:3]), point) + camera[3:6]
    flat = -seen[:2] / seen[2]
    radius = (flat * flat).sum()
    return camera[6] * (1 + radius * (camera[7] + camera[8] * radius)) * flat - pixel


BUNDLES = {"ladybug": ("49-7776", 13344.242), "bal-39": ("39-18060", 60438.83)}


def bundle_file(name: str) -> bytes:
    return lzma.decompress(data_path("bal", f"problem-{BUNDLES[name][0]}-pre.txt.xz").read_bytes())


def bundle(name: str) -> Scene:
    numbers = np.array(bundle_file(name).split(), float)
    cameras, _, count = numbers[:3].astype(int)
    table, values = numbers[3 : 3 + 4 * count].reshape(-1, 4), numbers[3 + 4 * count :]
    on = [("cameras", table[:, 0].astype(int)), ("points", table[:, 1].astype(int))]
    start = {
        "cameras": values[: 9 * cameras].reshape(-1, 9),
        "points": values[9 * cameras :].reshape(-1, 3),
    }
    problem = jaxlm.SparseProblem([jaxlm.Term(reproject, on, (table[:, 2:],))])
    return Scene(problem, start, BUNDLES[name][1])


def planar_edge(a: Array, b: Array, measured: Array, weight: Array) -> Array:
    def in_frame(heading: Array, v: Array) -> Array:
        cos, sin = jnp.cos(heading), jnp.sin(heading)
        return jnp.stack([cos * v[0] + sin * v[1], cos * v[1] - sin * v[0]])

    shift = in_frame(measured[2], in_frame(a[2], b[:2] - a[:2]) - measured[:2])
    turn = b[2] - a[2] - measured[2]
    return weight @ jnp.append(shift, turn - 2 * np.pi * jnp.round(turn / (2 * np.pi)))


def spatial_edge(a: Array, b: Array, measured: Array, weight: Array) -> Array:
    """A pose is a translation and a quaternion, whose length is held near one by the last entry."""

    def rotation(pose: Array) -> tuple[Array, Array]:
        unit = pose[3:] / jnp.sqrt((pose[3:] ** 2).sum())
        return unit[3], unit[:3]

    undo_a, undo_measured = _inverse(rotation(a)), _inverse(rotation(measured))
    shift = _rotate(undo_measured, _rotate(undo_a, b[:3] - a[:3]) - measured[:3])
    scalar, vector = _compose(undo_measured, _compose(undo_a, rotation(b)))
    error = weight @ jnp.append(shift, jnp.where(scalar < 0, -vector, vector))
    return jnp.append(error, (b[3:] ** 2).sum() - 1)


POSE_GRAPHS = {
    "intel": ("input_INTEL", 215.83023 / 2),
    "m3500": ("input_M3500_g2o", 137.91295 / 2),
    "sphere": ("sphere2500", 727.14967 / 2),
    "garage": ("parking-garage", 1.23869 / 2),
    "city": ("city10000", 511.985 / 2),
}


def pose_graph_file(name: str) -> bytes:
    return lzma.decompress(data_path("g2o", f"{POSE_GRAPHS[name][0]}.g2o.xz").read_bytes())


def pose_graph(name: str) -> Scene:
    lines = [line.split() for line in pose_graph_file(name).decode().splitlines()]
    poses, edges = (
        np.array([line[1:] for line in lines if line and line[0].startswith(kind)], float)
        for kind in ("VERTEX", "EDGE")
    )
    poses = poses[np.argsort(poses[:, 0]), 1:]
    measured, upper = np.split(edges[:, 2:], [poses.shape[1]], axis=1)
    size = min(poses.shape[1], 6)
    information = np.zeros((len(edges), size, size))
    information[:, *np.triu_indices(size)[::-1]] = upper
    term = jaxlm.Term(
        planar_edge if size == 3 else spatial_edge,
        [("poses", edges[:, 0].astype(int)), ("poses", edges[:, 1].astype(int))],
        (measured, np.linalg.cholesky(information).mT),
    )
    problem = jaxlm.SparseProblem([term], fixed={"poses": np.arange(len(poses)) == 0})
    return Scene(problem, {"poses": poses}, POSE_GRAPHS[name][1])


def shuffled(scene: Scene) -> Scene:
    """The same scene, with its rows and observations in a random order."""
    rng, (term,) = np.random.default_rng(0), scene.problem.terms
    orders = {name: rng.permutation(len(table)) for name, table in scene.start.items()}
    seen = rng.permutation(len(term.data[0]))
    on = [(name, np.argsort(orders[name])[index[seen]]) for name, index in term.on.pairs]
    fixed = {name: mask[orders[name]] for name, mask in scene.problem.fixed.pairs}
    problem = jaxlm.SparseProblem([jaxlm.Term(term.fn, on, [a[seen] for a in term.data])], fixed)
    return Scene(problem, {k: table[orders[k]] for k, table in scene.start.items()}, scene.optimum)
