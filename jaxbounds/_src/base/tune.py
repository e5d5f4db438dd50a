import os, types, json
P = types.SimpleNamespace(window=0.08, wr=20, spare=1e-3, dive_c=40, opt=2, lo=0.15, hi=0.5, gd=0.7, over=64, homes=8, most=2, flowit=200, home=0.7, negligible=0.01, temperature=0.5, grow=0.08, refresh=1, dive=16, sweeps=30, passes=1, lsweeps=40, least=1e-3, drop=0.05, dropw=8, dg=4.0, hot=3, warm=30, decay=0.8, base=0.5, cut=0.7, log=0, shelf=256, narrow=16, other=0.2, layers=1, fall=1.0, fall_c=0.0, shrink=0.8, thin=0.25)
for kv in os.environ.get("P", "").split():
    k, v = kv.split("="); assert hasattr(P, k); setattr(P, k, json.loads(v))
