"""What tests and benchmarks compare ftrjax with: other solvers, brute force and random inputs."""
