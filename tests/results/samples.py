from ftrjax.results.writer import Writer


def save(folder, results, format="parquet", **options):
    with Writer(results.run, results.tables, folder, format, **options) as writer:
        writer.write(results)
