"""Growth of time and memory. Each module's ``tables()`` yields rows made by ``bench.memory``."""
