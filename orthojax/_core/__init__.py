"""Running a kernel on a batch. There is no linear algebra here."""
