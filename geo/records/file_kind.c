#include "geo/records/file_kind.h"

#include "base/error.h"
#include "geo/number.h"
#include "geo/records/csv.h"

#define IGNORE "convert it to CSV, or leave it out with the policy key ignore"

NamedKind file_kind_named(const char *name)
{
    static const char *const TABLES[] = {"csv", "tsv", "psv", "tab", NULL};
    static const char *const DOCUMENTS[] = {
        "md", "rst", "tex", "html", "htm", "pdf", "docx", "odt",  "pptx", "png", "jpg", "jpeg",  "gif", "svg",
        "py", "r",   "sh",  "c",    "js",  "sql", "yml",  "yaml", "toml", "ini", "prj", "ipynb", NULL};
    static const char *const STEMS[] = {"readme",    "license", "licence",  "copying", "notice",
                                        "changelog", "authors", "makefile", NULL};
    g_autofree char *lower = g_ascii_strdown(name, -1);
    if (g_str_has_suffix(lower, ".gz"))
        *strrchr(lower, '.') = '\0';
    const char *dot = strrchr(lower, '.');
    if (dot && g_strv_contains(TABLES, dot + 1))
        return NAMED_TABLE;
    if (dot && g_strv_contains(DOCUMENTS, dot + 1))
        return NAMED_DOCUMENT;
    lower[strcspn(lower, ".-_")] = '\0';
    return g_strv_contains(STEMS, lower) ? NAMED_DOCUMENT : NAMED_OTHER;
}

bool file_kind_check_container(Span start, GError **error)
{
#define SIGNATURE(offset, bytes, kind)                 \
    {                                                  \
        (offset), {(bytes), sizeof(bytes) - 1}, (kind) \
    }
    static const struct {
        size_t offset;
        Span bytes;
        const char *kind;
    } SIGNATURES[] = {
        SIGNATURE(0, "\x1f\x8b", "compressed with gzip twice"),
        SIGNATURE(4, "1AY&SY", "compressed with bzip2"),
        SIGNATURE(0, "\3757zXZ", "compressed with xz"),
        SIGNATURE(0, "\x28\xb5\x2f\xfd", "compressed with zstd"),
        SIGNATURE(0, "\x04\x22\x4d\x18", "compressed with LZ4"),
        SIGNATURE(0, "PK\3\4", "a ZIP archive or a spreadsheet"),
        SIGNATURE(0, "7z\xbc\xaf", "a 7-Zip archive"),
        SIGNATURE(257, "ustar\0", "a tar archive"),
        SIGNATURE(257, "ustar  \0", "a tar archive"),
        SIGNATURE(0, "\xd0\xcf\x11\xe0", "a spreadsheet or another Office file"),
        SIGNATURE(0, "CDF\1", "NetCDF in gzip"),
        SIGNATURE(0, "CDF\2", "NetCDF in gzip"),
        SIGNATURE(0, "CDF\5", "NetCDF in gzip"),
        SIGNATURE(0, "\x89HDF", "NetCDF-4 or HDF5 in gzip"),
        SIGNATURE(0, "\x0e\x03\x13\x01", "HDF4"),
        SIGNATURE(0, "GRIB", "GRIB"),
        SIGNATURE(0, "PAR1\x15", "Parquet"),
        SIGNATURE(0, "ARROW1", "Arrow"),
        SIGNATURE(0, "Obj\1", "Avro"),
        SIGNATURE(0, "SQLite format 3", "an SQLite database"),
        SIGNATURE(0, "\0\0\x27\x0a", "a shapefile"),
    };
#undef SIGNATURE
    for (size_t i = 0; i < G_N_ELEMENTS(SIGNATURES); i++) {
        Span bytes = SIGNATURES[i].bytes;
        if (start.size >= SIGNATURES[i].offset + bytes.size &&
            memcmp(start.data + SIGNATURES[i].offset, bytes.data, bytes.size) == 0)
            return fail(error, EINVAL, "the file is %s, which this release does not read: " IGNORE,
                        SIGNATURES[i].kind);
    }
    return true;
}

bool file_kind_check_markup(Span text, GError **error)
{
    static const char *const SIGNS[] = {"\"coordinates\"", "\"featurecollection\"",
                                        "\"lat\":",        "\"latitude\":",
                                        "<coordinates>",   " lat=\"",
                                        "<lat>",           "<latitude>"};
    /* Comments and Markdown fences are not JSON, but would hide some. */
    while (text.size && (g_ascii_isspace(*text.data) || span_has_any((Span){text.data, 1}, "/#`"))) {
        const char *end = g_ascii_isspace(*text.data) ? text.data : memchr(text.data, '\n', text.size);
        span_skip(&text, end ? (size_t)(end - text.data) + 1 : text.size);
    }
    if (!span_take(&text, '{') && !span_take(&text, '[') && !span_take(&text, '<'))
        return true;
    g_autofree char *lower = g_ascii_strdown(text.data, (gssize)text.size);
    for (size_t i = 0; i < G_N_ELEMENTS(SIGNS); i++) {
        if (strstr(lower, SIGNS[i]))
            return fail(error, EINVAL,
                        "the file is XML, or JSON that is not GeoJSON, with positions, which this release "
                        "does not read: " IGNORE);
    }
    return true;
}

static bool is_binary(Span text)
{
    size_t controls = 0;
    for (size_t i = 0; i < text.size; i++)
        controls += g_ascii_iscntrl(text.data[i]) && !g_ascii_isspace(text.data[i]);
    return controls > text.size / 20;
}

bool file_kind_is_gzip(Span start)
{
    return span_take_word(&start, "\x1f\x8b");
}

bool file_kind_is_grid(const char *name, Span start)
{
    static const char *const SIGNATURES[] = {"CDF\1", "CDF\2", "CDF\5", "\x89HDF"};
    static const char *const EXTENSIONS[] = {".nc", ".nc4", ".h5", ".hdf5", ".he5", NULL};
    for (size_t i = 0; i < G_N_ELEMENTS(SIGNATURES); i++) {
        if (start.size >= 4 && memcmp(start.data, SIGNATURES[i], 4) == 0)
            return true;
    }
    g_autofree char *lower = g_ascii_strdown(name, -1);
    return strchr(lower, '.') && g_strv_contains(EXTENSIONS, strrchr(lower, '.')) && is_binary(start);
}

/* The number of fields in a line, or 0 if too few of them are numbers for it to be a row. */
static size_t count_fields(Span line, char delimiter, GString *scratch)
{
    size_t fields = 0, numbers = 0;
    while (line.size) {
        const char *stop = memchr(line.data, delimiter, line.size);
        Span field = {line.data, stop ? (size_t)(stop - line.data) : line.size};
        double number;
        span_skip(&line, field.size + (stop != NULL));
        fields += field.size > 0 || delimiter != ' ';
        numbers += number_parse(csv_value(field, scratch), delimiter != ',', &number);
    }
    bool enough = delimiter == ' ' ? numbers >= 2 && numbers * 3 >= fields : numbers >= 1 && fields >= 2;
    return enough ? fields : 0;
}

static bool has_rows_with(Span text, char delimiter, GString *scratch)
{
    size_t previous = 0;
    while (text.size) {
        Span line = {text.data, 0};
        while (line.size < text.size && text.data[line.size] != '\n' && text.data[line.size] != '\r')
            line.size++;
        span_skip(&text, MIN(line.size + 1, text.size));
        if (line.size == 0)
            continue;
        size_t fields = count_fields(line, delimiter, scratch);
        if (fields && fields == previous)
            return true;
        /* A header and one row are a table too. */
        previous = fields;
        for (size_t i = 0; !fields && delimiter != ' ' && i < line.size; i++)
            previous += line.data[i] == delimiter ? 1u + (previous == 0) : 0;
    }
    return false;
}

bool file_kind_has_rows(Span text)
{
    if (is_binary(text))
        return false;
    g_autoptr(GString) scratch = g_string_new(NULL);
    for (const char *delimiter = CSV_DELIMITERS " "; *delimiter; delimiter++) {
        if (has_rows_with(text, *delimiter, scratch))
            return true;
    }
    return false;
}
