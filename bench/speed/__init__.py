"""Speed beside the peers. Each module's ``tables()`` yields rows made by ``bench.harness``."""
