"""Every run's metrics as one table, written a few runs at a time."""

import csv
import io
import json
from collections.abc import Iterator
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from tune_plasticity.analysis.results import Results, RunInfo
from tune_plasticity.errors import UserError
from tune_plasticity.store.files import Files
from tune_plasticity.store.records import StageRecord

_ROWS_AT_ONCE = 200_000
_LEADING = {
    "study": pa.string(),
    "stage": pa.string(),
    "phase": pa.string(),
    "method": pa.string(),
    "seed": pa.int64(),
    "task": pa.int64(),
    "accuracy": pa.float64(),
}


def export(results: Results, out: str) -> int:
    """Write a row per run and finished task to a .csv or .parquet file, and return how many."""
    path, query_mark, query = out.partition("?") if "://" in out else (out, "", "")
    folder, slash, name = path.rpartition("/")
    kind = name.rpartition(".")[2].lower()
    if kind not in ("csv", "parquet"):
        raise UserError(f"cannot tell the format of {out!r}. End the name in .csv or .parquet.")
    schema = _schema(results)
    write = _write_csv if kind == "csv" else _write_parquet
    with Files((folder or slash or ".") + query_mark + query).writing(name) as file:
        return write(file, schema, _batches(results, schema))


def _schema(results: Results) -> pa.Schema:
    metrics: dict[str, pa.DataType] = {}
    values: dict[str, list[Any]] = {}
    for stage in results.stages:
        started = sorted(
            (run for run in results.runs_of(stage) if run.tasks_done), key=lambda r: r.state != "done"
        )
        for run in started[:1] if started and started[0].state == "done" else started:
            if stored := results.store.read_run(run.run_id):
                for field in stored.table.schema:
                    metrics[field.name] = _wider(metrics.get(field.name), field.type)
        for config in stage.configs:
            for key, value in config.values.items():
                values.setdefault(key, []).append(value)
    keys = {key: _value_type(found) for key, found in values.items() if key not in metrics}
    return pa.schema(_LEADING | metrics | {"setting": pa.string(), "run_id": pa.string()} | keys)


def _wider(one: pa.DataType | None, other: pa.DataType) -> pa.DataType:
    schemas = [pa.schema({"": kind}) for kind in (one or other, other)]
    return pa.unify_schemas(schemas, promote_options="permissive").field(0).type


def _value_type(values: list[Any]) -> pa.DataType:
    kinds = {type(value) for value in values if value is not None}
    if kinds == {bool}:
        return pa.bool_()
    return pa.int64() if kinds <= {int} else pa.float64() if kinds <= {int, float} else pa.string()


def _batches(results: Results, schema: pa.Schema) -> Iterator[pa.Table]:
    batch: list[pa.Table] = []
    rows = 0
    for stage in results.stages:
        for run in results.runs_of(stage):
            if run.tasks_done and (table := _table(results, stage, run, schema)):
                batch.append(table)
                rows += table.num_rows
            if rows >= _ROWS_AT_ONCE:
                yield pa.concat_tables(batch)
                batch, rows = [], 0
    if batch:
        yield pa.concat_tables(batch)


def _table(results: Results, stage: StageRecord, run: RunInfo, schema: pa.Schema) -> pa.Table | None:
    if not (stored := results.store.read_run(run.run_id)):
        return None
    metrics = stored.table.slice(0, run.tasks)
    constants = (
        stage.configs[run.config].values | run._asdict() | {"setting": results.studies[run.study].setting}
    )

    def column(field: pa.Field) -> Any:
        if field.name in metrics.column_names:
            return metrics[field.name].cast(field.type)
        value = constants.get(field.name)
        as_text = value is not None and pa.types.is_string(field.type)
        return pa.repeat(pa.scalar(str(value) if as_text else value, field.type), metrics.num_rows)

    return pa.table([column(field) for field in schema], schema=schema)


def _write_parquet(file: Any, schema: pa.Schema, tables: Iterator[pa.Table]) -> int:
    rows = 0
    with pq.ParquetWriter(file, schema, compression="zstd") as writer:
        for table in tables:
            writer.write_table(table)
            rows += table.num_rows
    return rows


def _write_csv(file: Any, schema: pa.Schema, tables: Iterator[pa.Table]) -> int:
    def write(rows: Any) -> None:
        text = io.StringIO()
        csv.writer(text, lineterminator="\n").writerows(rows)
        file.write(text.getvalue().encode())

    write([schema.names])
    count = 0
    for table in tables:
        write(zip(*map(_cells, table.columns), strict=True))
        count += table.num_rows
    return count


def _cells(column: pa.ChunkedArray) -> list[Any]:
    values = column.to_pylist()
    if pa.types.is_list(column.type):
        return [None if value is None else json.dumps(value) for value in values]
    if pa.types.is_string(column.type):  # a spreadsheet would run such text as a formula
        return [f"'{value}" if value and value[0] in "=+-@\t\r" else value for value in values]
    return values
