import os, types, json
P = types.SimpleNamespace(window=0.1, noise=0.3, jitter=0.3, home=0, negligible=0.01, temperature=1.0, grow=0.02, refresh=3, dive=30, cautious=3, sweeps=30, passes=2, lsweeps=8, least=1e-3, drop=1e-9, hot=16, warm=100, decay=0.8, base=1.0, cut=0.3, log=0, shelf=256, narrow=16, other=0.2, layers=1, fall=0.7, fall_c=0.3, shrink=0.8, thin=0.25)
for kv in os.environ.get("P", "").split():
    k, v = kv.split("="); assert hasattr(P, k); setattr(P, k, json.loads(v))
