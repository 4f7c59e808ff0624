"""Run folders: jobs that outlive their processes. docs/clusters.md has the format."""
