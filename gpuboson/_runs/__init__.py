"""Run folders, which let a job resume after its process ends. docs/clusters.md has the format."""
