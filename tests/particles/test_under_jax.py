"""Plans and potentials under nested transformations, on meshes, and in JAX's debugging modes."""

import contextlib
import pickle
import shutil
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from ewald import ewald
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P
from nesting import assert_nests
from references import cluster, direct, direct_energy, mesh, relative, rock_salt

import jaxchebtuck as ct

X, Q = cluster(12)
POTENTIALS, FIELDS = direct(ct.Coulomb(), X, Q)
POINTS = X.mean(0) + np.random.default_rng(0).uniform(-3, 3, (6, 3))
AT_POINTS = direct(ct.Coulomb(), X, Q, POINTS)[0]


@pytest.fixture(scope="module")
def plan():
    return ct.plan(X, tol=1e-8, cutoff=4.0)


@pytest.fixture(scope="module")
def phi():
    return ct.potential(X, Q, tol=1e-8)


def moved(a):
    return X + a * np.sin(7 * X) / 4, Q + a / 5


def plain_energy(a):
    (x, q), (i, j) = moved(a), np.triu_indices(len(Q), 1)
    return jnp.sum(q[i] * q[j] / jnp.linalg.norm(x[i] - x[j], axis=1))


@pytest.mark.slow
@pytest.mark.parametrize("cutoff", [None, 4.0], ids=["direct", "tensor"])
def test_a_plan_survives_every_pair_of_transformations(cutoff):
    plan = ct.plan(X, tol=1e-8, cutoff=cutoff)
    assert_nests(lambda a: plan.energy(*moved(a)), plain_energy, tol=1e-5)


@pytest.mark.slow
def test_a_potential_survives_every_pair_of_transformations(phi):
    def plain(a):
        return jnp.sum(Q / jnp.linalg.norm(X - a * POINTS[:1], axis=1))

    assert_nests(lambda a: phi(a * POINTS[0]), plain, tol=1e-5)


def test_a_batched_loss_of_gradients_has_a_gradient(plan):
    nesting = [("grad", "vmap", "grad")]
    assert_nests(lambda a: plan.energy(*moved(a)), plain_energy, 1e-5, nesting)


def test_site_potentials_are_a_linear_map_to_transpose_and_to_solve(plan):
    def apply(q):
        return plan.site_potentials(X, q) + 4 * q

    assert relative(jax.linear_transpose(apply, Q)(Q)[0], POTENTIALS + 4 * Q) < 1e-8
    solution = jax.scipy.sparse.linalg.bicgstab(apply, POTENTIALS + 4 * Q, tol=1e-9)[0]
    assert relative(solution, Q) < 1e-7


@pytest.mark.parametrize("call", ["values", "field", "grid", "pairs"])
def test_all_that_is_linear_in_the_charges_can_be_transposed(call, plan, rng):
    apply = {
        "values": lambda q: plan.potential(X, q)(POINTS),
        "field": lambda q: plan.potential(X, q).field(POINTS),
        "grid": lambda q: plan.potential(X, q).on_grid(*POINTS[:2].T),
        "pairs": lambda q: plan.site_potentials(X, q, [[0, 1], [2, 5]], 0.5),
    }[call]
    forward = jax.jit(apply)(Q)
    weights = rng.normal(size=forward.shape)
    backward = jax.jit(jax.linear_transpose(apply, Q))(weights)[0]
    assert relative(backward @ Q, np.sum(weights * forward)) < 1e-10


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit], ids=["auto", "explicit"])
@pytest.mark.parametrize("in_force", [False, True])
def test_sharded_input(kind, in_force, phi):
    devices = jax.make_mesh((2,), ("d",), (kind,))
    x, q, points = jax.device_put((X, Q, POINTS), NamedSharding(devices, P("d")))
    with jax.set_mesh(devices) if in_force else contextlib.nullcontext():
        plan = pickle.loads(
            pickle.dumps(ct.plan(x, cutoff=4.0, mesh=devices if in_force else None))
        )
        assert relative(plan.forces(x, q), Q[:, None] * FIELDS) < 1e-5
        assert relative(phi(points), AT_POINTS) < 1e-8


def test_a_periodic_plan_on_a_mesh():
    plan = ct.plan(X, cell=[7, 8, 9], mesh=jax.make_mesh((2,), ("d",)))
    energy = Q @ ewald(X, Q, [7, 8, 9])[0] / 2
    assert np.trace(plan.virial(X, Q)) == pytest.approx(energy, rel=1e-5)


@pytest.mark.core
def test_calls_inside_shard_map(plan, phi):
    def local(x, points):
        return jax.grad(plan.energy)(x[0], Q)[None], phi(points)

    devices, each = jax.make_mesh((2,), ("d",), (AxisType.Auto,)), P("d")
    run = jax.shard_map(local, mesh=devices, in_specs=each, out_specs=each)
    slopes, values = jax.jit(run)(np.stack([X, X + 0.1]), POINTS)
    assert relative(slopes, [-Q[:, None] * FIELDS] * 2) < 1e-7
    assert relative(values, AT_POINTS) < 1e-8


def test_without_jit():
    with jax.disable_jit():
        assert ct.plan(X).energy(X, Q) == pytest.approx(Q @ POTENTIALS / 2)


def test_planning_again_while_nans_are_hunted(plan):
    x = X + np.eye(12, 3) * 30
    with jax.debug_nans(), pytest.warns(UserWarning, match="planned again"):
        assert plan.energy(x, Q) == pytest.approx(direct_energy(ct.Coulomb(), x, Q), rel=1e-7)


@pytest.mark.slow
def test_strict_promotion():
    axes, salt = np.float32(POINTS[:2].T), rock_salt((2, 2, 1))
    x, q, points = np.float32(X), np.float32(Q), mesh(*axes).reshape(-1, 3)
    with jax.numpy_dtype_promotion("strict"):
        grid = ct.potential(x, q, tol=1e-4).on_grid(*axes)
        virial = ct.plan(x, tol=1e-4, cell=[7, 8, 9], pbc=(1, 1, 0)).virial(x, q, [[0, 1]], 1.0)
        in_salt = salt.potential(tol=1e-4).on_grid([0.4], [0.3], [0.2])
    assert relative(grid.ravel(), direct(ct.Coulomb(), x, q, points)[0]) < 1e-4
    assert relative(np.trace(virial), Q @ ewald(X, Q, [7, 8, 9], (True, True, False))[0] / 2) < 1e-3
    assert relative(in_salt, direct(ct.Coulomb(), *salt.sites(), [[0.4, 0.3, 0.2]])[0]) < 1e-3


def test_an_export_with_a_plan_and_a_potential_is_serialized(plan, phi):
    pytest.importorskip("flatbuffers")
    program = jax.jit(lambda plan, phi: (plan.energy(X, Q), phi(POINTS)))
    stored = jax.export.export(program)(plan, phi).serialize()
    energy, values = jax.export.deserialize(stored).call(plan, phi)
    assert energy == pytest.approx(Q @ POTENTIALS / 2, rel=1e-7)
    assert relative(values, AT_POINTS) < 1e-8


HOST = """
import sys, jax, numpy as np
jax.distributed.initialize("127.0.0.1:29517", 2, int(sys.argv[1]))
import jaxchebtuck as ct
x, q = np.load("x.npy"), np.load("q.npy")
mesh = jax.make_mesh((jax.device_count(),), ("devices",))
plan = ct.plan(x, tol=1e-4, cutoff=4.0, mesh=mesh)
whole = jax.sharding.NamedSharding(mesh, jax.sharding.PartitionSpec())
np.save(f"forces{sys.argv[1]}.npy", jax.jit(plan.forces, out_shardings=whole)(x, q))
assert mesh.size == 2 * jax.local_device_count()
"""
# The processes get a network of their own, with nothing in it but the loopback device.
LOOPBACK_UP = (
    "import fcntl, socket, struct; "
    "fcntl.ioctl(socket.socket(), 0x8914, struct.pack('16sH22x', b'lo', 0x41))"
)
ISOLATED = ["unshare", "--user", "--map-root-user", "--net", "--uts", "sh", "-c"]


@pytest.mark.slow
def test_two_processes_share_the_work(tmp_path):
    prepare = f'hostname localhost && "$0" -c "{LOOPBACK_UP}"'
    if not shutil.which("unshare") or subprocess.call([*ISOLATED, prepare, sys.executable]):
        pytest.skip("no network namespace can be made")
    np.save(tmp_path / "x.npy", X)
    np.save(tmp_path / "q.npy", Q)
    (tmp_path / "host.py").write_text(HOST)
    both = f'{prepare} && {{ timeout 200 "$0" host.py 1 & timeout 200 "$0" host.py 0 && wait $!; }}'
    subprocess.run([*ISOLATED, both, sys.executable], cwd=tmp_path, check=True)
    for host in range(2):
        assert relative(np.load(tmp_path / f"forces{host}.npy"), Q[:, None] * FIELDS) < 1e-3
