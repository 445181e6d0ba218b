"""DeepXDE on its torch back end, as its users would write it."""

import os

import torch

os.environ["DDE_BACKEND"] = "pytorch"
with torch.device("cpu"):
    import deepxde as dde
torch.set_default_device(None)  # DeepXDE moves the whole process to a GPU if there is one.


def same_kdv(loss, parameters):
    """An unprojected PINN with the network, the parameters and the points of a ``Loss``."""

    def residual(points, u):
        u_t, u_x = dde.grad.jacobian(u, points, j=0), dde.grad.jacobian(u, points, j=1)
        u_xxx = dde.grad.jacobian(dde.grad.jacobian(u_x, points, j=1), points, j=1)
        return u_t + u * u_x + 0.0025 * u_xxx

    collocation, known = loss.terms[:2]
    low, high = torch.tensor(loss.network.spans).T
    condition = dde.icbc.PointSetBC(
        known.points.float().numpy(), known.values.float().numpy()[:, None]
    )
    data = dde.data.PDE(
        dde.geometry.Rectangle(low.numpy(), high.numpy()),
        residual,
        [condition],
        anchors=collocation.points.float().numpy(),
    )
    network = dde.nn.FNN(list(loss.network.widths), "tanh", "Glorot normal")
    network.apply_feature_transform(lambda points: 2 * (points - low) / (high - low) - 1)
    torch.nn.utils.vector_to_parameters(torch.tensor(parameters).float(), network.parameters())
    model = dde.Model(data, network)
    model.compile("L-BFGS", verbose=0)
    return model


def loss_and_gradient(model):
    """What DeepXDE's own closure does. The optimizer's share is left out, in its favour."""
    value = model.outputs_losses_train(model.data.train_x, None, None)[1].sum()
    model.opt.zero_grad()
    value.backward()
    return value.item(), torch.cat([p.grad.flatten() for p in model.net.parameters()])
