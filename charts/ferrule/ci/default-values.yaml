# One replica on SQLite.
image: {registry: registry.example.com/platform}
