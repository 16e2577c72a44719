"""What `import kalmand` offers: the service's tracks, with no server, event loop or JSON."""
