"""No module reaches itself through its imports, wherever in a file they stand."""

from graphlib import TopologicalSorter

import grimp


def test_there_is_no_import_circle():
    graph = grimp.build_graph("selectivity", cache_dir=None)
    # The package's own module only lists the public names, and loads them on use.
    modules = graph.modules - {"selectivity"}
    imports = {name: graph.find_modules_directly_imported_by(name) & modules for name in modules}
    assert len(list(TopologicalSorter(imports).static_order())) == len(modules) > 100
