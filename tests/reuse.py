"""What pandapower and SimBench build from their own files is built once a process, and copied after that.

A case of nine buses takes most of a second to read and a SimBench net many seconds, but a copy takes
milliseconds. Only the libraries' functions are wrapped, so all of our own code runs on every call.
"""

import copy
from importlib import import_module
from importlib.util import find_spec


def copying(function):
    """Return `function`, called once for arguments that print alike. Each caller gets a copy of its own."""
    results = {}

    def copied(*arguments, **keywords):
        key = repr((arguments, keywords))
        if key not in results:
            results[key] = function(*arguments, **keywords)
        return copy.deepcopy(results[key])

    return copied


def reuse_nets(patch):
    import pandapower

    cases = import_module("pandapower.networks.power_system_test_cases")
    places = [(cases, "sorted_from_json")]
    if find_spec("simbench"):
        extraction = import_module("simbench.networks.extract_simbench_grids_from_csv")
        # The nets of one scenario are all cut from the same tables.
        places += [(import_module("simbench"), "get_simbench_net"), (extraction, "read_csv_data")]
    for owner, name in places:
        patch.setattr(owner, name, copying(getattr(owner, name)))

    # Every net, even one read from a file, starts from a hundred empty tables.
    empty_tables = copying(pandapower.pandapowerNet.create_dataframes)
    patch.setattr(pandapower.pandapowerNet, "create_dataframes", staticmethod(empty_tables))
