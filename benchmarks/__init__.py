"""orthojax beside its peers. Run `make bench`; docs/benchmark.md gives the method."""
