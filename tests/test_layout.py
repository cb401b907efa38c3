import ast
from pathlib import Path

import jcount

LAYERS = [
    {"_digest", "_display", "_extras", "_module", "_text", "_version"},
    {"_jaxprs"},
    {"_model"},
    {"_engine", "examples"},
    {"_data"},
    {"_statistics"},
    {"_likelihood"},
    {"_sweep", "_fit"},
    {"_plot"},
    {"plot"},
    {"_cli"},
    {"cli"},
    {"__init__", "__main__"},
]


def test_imports_point_downwards():
    root, height = (
        Path(jcount.__file__).parent,
        {name: i for i, names in enumerate(LAYERS) for name in names},
    )
    for path in root.rglob("*.py"):
        parts = path.relative_to(root).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                targets = (
                    [node.module.split(".")[0]] if node.module else [a.name for a in node.names]
                )
                assert all(height[target] < height[parts[0]] for target in targets), (path, targets)
