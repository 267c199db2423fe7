"""Record what a release promises: `python tests/released/record.py FOLDER`.

Run it with a checkout of that release installed in editable mode, under the oldest supported JAX.
It writes the public interface, the examples in the docs, and the files that users store. A file
that has been committed is never written again.
"""

import dataclasses
import enum
import inspect
import json
import operator
import pickle
import re
import sys
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import jaxlm

TIMES = np.linspace(0, 2, 6)
DATA = 2 * np.exp(-TIMES) + 0.1 * np.sin(5 * TIMES)
BACKGROUND, OBSERVATIONS = np.array([1.0, -1.0]), np.array([[0.5], [0.2]])


def public_objects():
    """Every public function and class, and the public members of each class, by dotted name."""
    found = {}
    for name in jaxlm.__all__:
        value = getattr(jaxlm, name)
        if inspect.ismodule(value):
            found |= {f"{name}.{member}": getattr(value, member) for member in value.__all__}
        else:
            found[name] = value
    for name, kind in list(found.items()):
        if inspect.isclass(kind):
            owners = [base for base in kind.__mro__ if base.__module__.startswith("jaxlm")]
            for member in {member for base in owners for member in vars(base)}:
                value = getattr(kind, member, None)
                is_public = member == "__call__" or not member.startswith("_")
                if is_public and (inspect.isroutine(value) or isinstance(value, property)):
                    found[f"{name}.{member}"] = value
    return found


def describe_default(value):
    if isinstance(value, eqx.Module):
        is_plain = eqx.tree_equal(value, type(value)())
        return f"{type(value).__name__}({'' if is_plain else '...'})"
    return repr(value)


def describe(value):
    """What a program can rely on: parameters in order, fields in order, and codes."""
    if isinstance(value, enum.EnumType):
        return {"codes": {member.name: member.value for member in value}}
    if isinstance(value, property):
        return {}
    is_class = inspect.isclass(value)
    constructor = value.__init__ if is_class and issubclass(value, eqx.Module) else value
    parameters = [
        [p.name, p.kind.name, None if p.default is p.empty else describe_default(p.default)]
        for p in inspect.signature(constructor).parameters.values()
        if p.name != "self"
    ]
    if not is_class:
        return {"parameters": parameters}
    fields = getattr(value, "_fields", None) or [f.name for f in dataclasses.fields(value)]
    return {"parameters": parameters, "fields": [name for name in fields if name[0] != "_"]}


def decay(p):
    return p["height"] * jnp.exp(-p["rate"] * TIMES) - DATA


def solution():
    return jaxlm.least_squares(
        lambda p: (decay(p), 2 * p["rate"]),
        {"height": 1.0, "rate": 2.0},
        has_aux=True,
        history=True,
        max_steps=30,
    )


def layer(scale=1.0):
    """A 4D-Var layer in which every kind of leaf has a value of its own, times `scale`."""
    model = eqx.nn.Linear(2, 2, use_bias=False, key=jax.random.key(0))
    return jaxlm.assimilation.FourDVar(
        eqx.tree_at(lambda m: m.weight, model, scale * jnp.array([[0.9, 0.2], [-0.1, 0.8]])),
        operator.itemgetter(slice(1)),
        background_cov=scale * jnp.array([0.5, 0.7]),
        observation_cov=scale * 0.1,
        model_cov=scale * jnp.array([0.01, 0.02]),
        steps_between=2,
        method=jaxlm.LM(scale * 0.003),
        linear_solver=jaxlm.CG(jaxlm.Nystrom(2), max_steps=int(scale * 20), rtol=scale * 1e-9),
        max_steps=int(scale * 40),
    )


def analysis():
    return layer()(BACKGROUND, OBSERVATIONS)


def ensemble(scale=1.0, localisation=None):
    members = scale * np.array([[1.0, -1.2], [0.4, -0.9], [1.5, -0.3]])
    return jaxlm.assimilation.Ensemble(members, scale * 1.1, localisation)


def ensemble_layer(scale=1.0):
    """A layer with the leaves that `layer` lacks: an ensemble, its localisation and a loss."""
    return jaxlm.assimilation.FourDVar(
        jnp.sin,
        operator.itemgetter(slice(1)),
        background_cov=ensemble(scale, scale * jnp.array([[1.0, 0.3], [0.3, 1.0]])),
        observation_cov=scale * 0.1,
        steps_between=(0, 2),
        observation_loss=jaxlm.Huber(scale * 1.5),
    )


def ensemble_analysis(background_cov=None):
    cov = ensemble() if background_cov is None else background_cov
    smoother = jaxlm.assimilation.FourDVar(jnp.sin, operator.itemgetter(slice(1)), cov, 0.1)
    return smoother(BACKGROUND, OBSERVATIONS)


def turn(point, angle):
    """A retraction on the unit circle."""
    return jnp.cos(angle) * point + jnp.sin(angle) * jnp.stack([-point[1], point[0]])


def manifold_solution(circle=None):
    """Its solution is the direction (0.6, 0.8) and the length 5."""
    return jaxlm.least_squares(
        lambda p: p["length"] * p["direction"] - np.array([3.0, 4.0]),
        {"direction": np.array([1.0, 0.0]), "length": 1.0},
        manifolds={"direction": circle or jaxlm.Manifold(turn, 1)},
    )


def constrained_solution(constraint=None):
    """Its solution is (0.5, 1.5), where the multiplier is −0.5."""
    total = constraint or jaxlm.Constraint(np.sum, 2.0, 2.0)
    return jaxlm.least_squares(lambda x: x - np.array([1.0, 2.0]), np.zeros(2), constraints=total)


def later_options():
    return {
        "constraint": jaxlm.Constraint(np.sum, 2.0, 2.0),
        "loss": jaxlm.CustomLoss(operator.pos, 3.0),
        "method": jaxlm.VariableProjection({"height": True}),
    }


def parts():
    """The other objects that users hold. The functions in them are ones that pickle can name."""
    rows = [("x", np.arange(2))], (np.array([[1.0, 2.0], [3.0, 4.0]]),)
    return {
        "ensemble": ensemble(),
        "manifold": jaxlm.Manifold(operator.add, 2),
        "per_example": jaxlm.PerExample(operator.sub, (np.array([1.0, 2.0, 6.0]),)),
        "term": jaxlm.Term(operator.sub, *rows, loss=jaxlm.Huber(2.0), loss_on="norm"),
    }


def train(state=None):
    """One update of the optimiser, from a stored state or a new one."""
    optimiser, params = jaxlm.training.levenberg_marquardt(), {"height": 1.0, "rate": 2.0}
    state = optimiser.init(params) if state is None else state
    return optimiser.update(None, state, params, residual_fn=decay)


def options():
    """Keywords for `least_squares` that between them hold every option object."""
    labels = {"x": np.array([0, 0, 1])}
    return {
        "LM": {"method": jaxlm.LM(0.1, scale=False, geodesic=True)},
        "bergou": {"method": jaxlm.LM.bergou(2, lam=4.0), "linear_solver": jaxlm.QR()},
        "bergou_2017": {"method": jaxlm.LM.bergou_2017(eta=0.02), "loss": jaxlm.Arctan(2.0)},
        "zhao_fan": {"method": jaxlm.LM.zhao_fan(eta2=0.8), "loss": jaxlm.Cauchy(3.0)},
        "matrix L": {"method": jaxlm.SingularScalingLM(np.eye(3), r=0.5)},
        "differences": {"method": jaxlm.SingularScalingLM(jaxlm.first_differences(3))},
        "SplitLM": {"method": jaxlm.SplitLM(labels, correction=False, damping=1.0)},
        "Cholesky": {"linear_solver": jaxlm.Cholesky(), "adjoint": jaxlm.Unrolled()},
        "Nystrom": {"linear_solver": jaxlm.CG(jaxlm.Nystrom(2), 50, 1e-6)},
        "split blocks": {"linear_solver": jaxlm.CG(jaxlm.SplitPreconditioner(2))},
        "CauchyStep": {"linear_solver": jaxlm.CauchyStep(), "loss": jaxlm.Huber(4.0)},
        "Schur": {"linear_solver": jaxlm.Schur("x", 30, 1e-8), "loss": jaxlm.SoftL1(5.0)},
        "SparseCholesky": {"linear_solver": jaxlm.SparseCholesky(), "loss": jaxlm.Tukey(9.0)},
        "Implicit": {"adjoint": jaxlm.Implicit("gauss_newton", 70)},
    }


def sparse_problem():
    """Its solution is x = (1, 2, 3), whatever the loss."""
    term = jaxlm.Term(operator.sub, [("x", np.arange(3))], (np.array([1.0, 2.0, 3.0]),))
    return jaxlm.SparseProblem([term], fixed={"x": np.array([True, False, False])})


RESULTS = {
    "solution": solution,
    "analysis": analysis,
    "lm_state": lambda: train()[1],
    "ensemble_analysis": ensemble_analysis,
    "manifold_solution": manifold_solution,
    "constrained_solution": constrained_solution,
}
LAYERS = {"layer": layer, "ensemble_layer": ensemble_layer}


def examples(checkout):
    """The Python code of each page of the docs that has some, by the page's name."""
    pages = [checkout / "README.md", *sorted(checkout.glob("docs/*.md"))]
    code = {page.name: re.findall(r"```python\n(.*?)```", page.read_text(), re.S) for page in pages}
    return {name: "\n".join(blocks) for name, blocks in code.items() if blocks}


def record_examples(checkout, folder):
    lines = {name: code.splitlines() for name, code in examples(checkout).items()}
    text = json.dumps(lines, indent=0, ensure_ascii=False)
    (folder / "examples.json").write_text(text + "\n")


def record(folder):
    folder.mkdir()
    interface = {name: describe(value) for name, value in sorted(public_objects().items())}
    lines = [f"{json.dumps(name)}: {json.dumps(entry)}" for name, entry in interface.items()]
    (folder / "interface.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    record_examples(Path(jaxlm.__file__).parents[1], folder)
    results = {name: make() for name, make in RESULTS.items()}
    others = {"options": options(), "problem": sparse_problem(), "parts": parts()}
    others["later_options"] = later_options()
    for name, value in (results | others).items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(value))
    for name, value in (results | {name: make() for name, make in LAYERS.items()}).items():
        eqx.tree_serialise_leaves(folder / f"{name}.eqx", value)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    record(Path(sys.argv[1]))
