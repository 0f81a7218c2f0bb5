CREATE TABLE sources (
    id INTEGER PRIMARY KEY,
    collection TEXT NOT NULL,
    url TEXT NOT NULL,
    title TEXT NOT NULL,
    text TEXT NOT NULL,
    UNIQUE (collection, url)
) STRICT;

CREATE TABLE chunks (
    id INTEGER PRIMARY KEY,
    source INTEGER NOT NULL REFERENCES sources,
    text TEXT NOT NULL
) STRICT;
CREATE INDEX chunks_by_source ON chunks (source);

-- A row has the id of its chunk.
CREATE VIRTUAL TABLE words USING fts5(text, content = '', tokenize = 'porter unicode61');

-- A vector is little-endian 32-bit floats, of length one.
CREATE TABLE vectors (
    chunk INTEGER NOT NULL REFERENCES chunks,
    model TEXT NOT NULL,
    vector BLOB NOT NULL,
    PRIMARY KEY (chunk, model)
) STRICT;

PRAGMA user_version = 1;
