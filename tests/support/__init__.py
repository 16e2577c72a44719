"""Code that the tests share: servers, references and comparisons."""
