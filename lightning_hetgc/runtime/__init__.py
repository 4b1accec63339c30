"""The machinery behind `HetGCStrategy`. Only the exceptions in `errors` are public.

Each folder imports only from those before it: protocol, tensors, schedule, transport, adapter, data, mirror, roles,
launch. The modules beside this file are helpers for all of them.
"""
