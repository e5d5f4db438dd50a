import os, types, json

P = types.SimpleNamespace(
    window=0.1,
    noise=0.3,
    home=0,
    negligible=0.01,
    temperature=1.0,
    grow=0.05,
    refresh=6,
    dive=6,
    cautious=3,
    sweeps=30,
    passes=2,
    least=1e-3,
    drop=1e-9,
    hot=4,
    decay=0.8,
    base=1.0,
    strata=8,
    cut=0.3,
    log=0,
    shelf=256,
)
for kv in os.environ.get("P", "").split():
    k, v = kv.split("=")
    assert hasattr(P, k)
    setattr(P, k, json.loads(v))
