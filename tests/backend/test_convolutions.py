import re

import jax
import jax.numpy as jnp
import pytest
from jax import lax

import krylax
from tests.helpers import assert_close, normal

pytestmark = [pytest.mark.usefixtures("back_end"), pytest.mark.core]


def convolution(layout, stride=1, groups=1, dilation=1):
    def convolve(kernel, x):
        ones = (1,) * (x.ndim - 2)
        strides, dilations = ([n * k for k in ones] for n in (stride, dilation))
        y = lax.conv_general_dilated(x, kernel, strides, "SAME", None, dilations, layout, groups)
        return jnp.tanh(y)

    return convolve


LAST = ("NHWC", "HWIO", "NHWC")
CASES = {
    "1-D": (convolution(("NWC", "WIO", "NWC")), (3, 2, 2), (5, 7, 2)),
    "2-D": (convolution(LAST), (3, 2, 2, 2), (5, 7, 6, 2)),
    "channels first": (convolution(("NCHW", "OIHW", "NCHW")), (2, 2, 3, 2), (5, 2, 7, 6)),
    "strided": (convolution(LAST, stride=2), (3, 2, 2, 2), (5, 7, 6, 2)),
    "dilated": (convolution(LAST, dilation=2), (3, 2, 2, 2), (5, 7, 6, 2)),
    "grouped": (convolution(LAST, groups=2), (3, 2, 2, 4), (5, 7, 6, 4)),
    "nested jit": (jax.jit(jax.checkpoint(jax.jit(convolution(LAST)))), (3, 2, 2, 2), (5, 7, 6, 2)),
}


def two_layers(case):
    layer, kernel_shape, x_shape = CASES[case]
    kernels = [jnp.asarray(0.3 * normal(seed, *kernel_shape)) for seed in range(2)]
    return lambda ks, x: layer(ks[1], layer(ks[0], x)), kernels, normal(2, *x_shape)


def layouts(function, argument, platform):
    module = jax.export.export(jax.jit(function), platforms=[platform])(argument).mlir_module()
    return set(re.findall(r"stablehlo.convolution.*dim_numbers = (.*?), window", module))


@pytest.mark.parametrize("case", CASES)
def test_results_are_unchanged_and_layouts_channels_last(case):
    model, kernels, x = two_layers(case)

    def ours(v):
        return krylax.curvature(krylax.LeastSquares(model), kernels, batch=x)(v)

    def plain(v):
        tangent = jax.jvp(lambda ks: model(ks, x), (kernels,), (v,))[1]
        return jax.vjp(lambda ks: model(ks, x), kernels)[1](tangent)[0]

    assert_close(jax.jit(ours)(kernels), jax.jit(plain)(kernels), 1e-5)
    assert layouts(ours, kernels, "cuda") == layouts(plain, kernels, "cuda")
    if case != "channels first":  # There the forward pass, outside any loop, keeps its layout.
        space = "0" if case == "1-D" else "0, 1"
        assert layouts(ours, kernels, "cpu") == {
            f"[b, {space}, f]x[{space}, i, o]->[b, {space}, f]"
        }


def test_a_mesh_does_not_switch_the_rewrite_off():
    model, kernels, x = two_layers("2-D")
    mesh = jax.sharding.Mesh(jax.devices()[:1], ("data",))
    kernels = jax.device_put(kernels, jax.NamedSharding(mesh, jax.P()))
    loss = krylax.LeastSquares(model)
    assert len(layouts(lambda ks: krylax.curvature(loss, ks, batch=x)(ks), kernels, "cpu")) == 1


def test_a_microbatched_gradient_is_unchanged():
    model, kernels, x = two_layers("strided")
    whole, pieces = (
        jax.jit(jax.value_and_grad(krylax.LeastSquares(model, microbatch_size=size)))(kernels, x)
        for size in (None, 2)
    )
    assert_close(pieces, whole, 1e-5)


def test_a_microbatched_gradient_is_channels_last_in_its_loop():
    model, kernels, x = two_layers("2-D")
    gradient = jax.grad(lambda ks: krylax.LeastSquares(model, microbatch_size=1)(ks, x))
    assert len(layouts(gradient, kernels, "cpu")) == 1 < len(layouts(gradient, kernels, "cuda"))
