"""What the readers and the command line assume of libraries beyond their documentation.

Each test names one assumption, and the module that must change when it fails.
"""

import inspect
import re
from typing import Annotated

import jax
import numpy as np
import pytest
import typer
from jax.experimental.compilation_cache import compilation_cache
from typer.core import TyperCommand
from typer.testing import CliRunner

from dme_jax._cli.cache import UNREADABLE


def application(kind=TyperCommand):
    app = typer.Typer(rich_markup_mode=None, add_completion=False)

    @app.command(cls=kind)
    def command(
        path: Annotated[str, typer.Argument(help="A path.")],
        size: Annotated[int, typer.Option("--size", "-s", help="N.", rich_help_panel="Own")] = 1,
        check: bool = True,
    ):
        pass

    return app


def test_typer_calls_the_methods_that_cli_headings_overrides():
    seen = []

    class Command(TyperCommand):
        def parse_args(self, ctx, args):
            seen.append(list(args))
            return super().parse_args(ctx, args)

        def format_options(self, ctx, formatter):
            with formatter.section("Heading"):
                formatter.write_dl([("term", "meaning")])

    shown = CliRunner().invoke(application(Command), ["--help"]).stdout
    assert seen == [["--help"]], "TyperCommand.parse_args"
    assert re.search(r"Heading:\s+term\s+meaning", shown), "format_options, section or write_dl"


def test_typers_parameters_have_the_attributes_that_cli_headings_reads():
    command = typer.main.get_command(application())
    context = typer.Context(command)
    path, size, check, *_ = command.get_params(context)
    assert (path.param_type_name, size.param_type_name) == ("argument", "option")
    assert (size.name, size.opts, size.help, size.rich_help_panel) == (
        *("size", ["--size", "-s"]),
        *("N.", "Own"),
    )
    assert check.is_flag and not size.is_flag and check.secondary_opts == ["--no-check"]
    assert "N." in size.get_help_record(context)[1]


def test_typer_takes_flags_from_a_signature_as_cli_main_sets_it():
    def command(**options):
        print(options)

    kind = Annotated[int, typer.Option("--size")]
    size = inspect.Parameter("size", inspect.Parameter.KEYWORD_ONLY, default=0, annotation=kind)
    command.__signature__, command.__annotations__ = inspect.Signature([size]), {"size": kind}
    (app := typer.Typer()).command()(command)
    assert CliRunner().invoke(app, ["--size", "3"]).stdout == "{'size': 3}\n"


def test_jax_names_its_cache_entries_and_warns_of_them_as_cli_cache_expects(tmp_path):
    def compile_anew():
        def halved(x):
            return x / 2

        compilation_cache.reset_cache()
        jax.jit(halved)(np.ones(()))

    settings = {"jax_compilation_cache_dir": str(tmp_path)}
    settings |= {"jax_persistent_cache_min_compile_time_secs": 0}
    before = {name: getattr(jax.config, name) for name in settings}
    try:
        for name, value in settings.items():
            jax.config.update(name, value)
        compile_anew()
        (entry,) = tmp_path.iterdir()
        assert re.fullmatch("jit_halved-[0-9a-f]+-cache", entry.name), "the name of an entry"
        entry.write_bytes(b"cut")
        with pytest.warns(UserWarning, match=UNREADABLE) as caught:
            compile_anew()
        assert re.match(UNREADABLE, str(caught[0].message))[1] == "jit_halved"
    finally:
        for name, value in before.items():
            jax.config.update(name, value)
        compilation_cache.reset_cache()


def test_openpyxl_keeps_a_cells_type_as_files_writing_sets_it(tmp_path):
    import openpyxl
    from openpyxl.cell import WriteOnlyCell

    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet()
    text, formula = WriteOnlyCell(sheet, "=1+1"), WriteOnlyCell(sheet, "=1+1")
    text.data_type = "s"
    sheet.append([text, formula])
    book.save(tmp_path / "a.xlsx")
    cells = next(openpyxl.load_workbook(tmp_path / "a.xlsx").active.rows)
    assert [cell.data_type for cell in cells] == ["s", "f"], "Cell.data_type"


def test_ruamel_has_the_events_that_models_demography_counts():
    from ruamel.yaml import YAML, events

    found = list(YAML(typ="safe").parse("a: &x [1]\nb: *x\n"))
    for kind in (events.CollectionStartEvent, events.AliasEvent):
        assert "x" in [event.anchor for event in found if isinstance(event, kind)], kind
    assert sum(isinstance(event, events.CollectionEndEvent) for event in found) == 2
