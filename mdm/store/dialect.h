/* The catalog's SQL is what SQLite and PostgreSQL have in common: no integer stands for a truth value, every
 * upsert names its key, and LEAST and GREATEST take two integers. What is left is spelled as for SQLite:
 *
 *   ?N                           a parameter
 *   INTEGER                      64 bits
 *   TEXT, BLOB                   any bytes, compared as bytes
 *   CROSS JOIN ... ON            a join in the order written
 *   INDEXED BY, WITHOUT ROWID    hints, which PostgreSQL does without
 *
 * These respell a statement for PostgreSQL. The caller frees the result. */
#pragma once

char *dialect_translate(const char *sql);

/* The COPY that fills the same columns as an INSERT of VALUES. */
char *dialect_translate_to_copy(const char *sql);
