import pytest
import torch

import torchrisk as tr


def setup():
    x = torch.nn.Parameter(torch.tensor([0.5, 0.5], dtype=torch.float64))
    optimizer = tr.ProjectedSGD([{"params": [x], "domain": tr.Simplex()}], lr=0.4)

    def closure():
        optimizer.zero_grad()
        x[0].backward()
        return x[0].item()

    return x, optimizer, closure


def test_closure_scheduler_and_stored_state(tmp_path):
    x, optimizer, closure = setup()
    scheduler = torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.5)
    assert optimizer.step(closure) == 0.5
    assert x.tolist() == pytest.approx([0.3, 0.7])
    scheduler.step()
    torch.save(optimizer.state_dict(), tmp_path / "state.pt")
    x, optimizer, closure = setup()
    optimizer.load_state_dict(torch.load(tmp_path / "state.pt", weights_only=True))
    optimizer.step(closure)
    assert x.tolist() == pytest.approx([0.4, 0.6])


def test_a_nan_gradient_changes_nothing():
    x, optimizer, _ = setup()
    x.grad = torch.full_like(x, torch.nan)
    with pytest.raises(tr.TorchriskError, match="NaN"):
        optimizer.step()
    assert x.tolist() == [0.5, 0.5]
