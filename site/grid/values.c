#include "site/grid/grid.h"

#include "base/error.h"
#include "geo/number.h"
#include "geo/records/charset.h"
#include "geo/records/csv.h"

#include <inttypes.h>
#include <math.h>

enum {
    MAX_MISSING = 8,
    MAX_SLAB_BYTES = 1 << 28
};

struct Values {
    const Variable *variable;
    int places[GRID_MAX_AXES]; /* of its axes among those of the cells */
    size_t missing_count;
    double missing[MAX_MISSING + 1];
    double valid[2];
    double wrap; /* what makes a negative number unsigned, or 0 */
    double scale, offset;
    bool packed, single, is_time;
    CfClock clock;

    size_t start[GRID_MAX_AXES + 1], count[GRID_MAX_AXES + 1];
    size_t loaded;
    void *data;      /* doubles, characters or strings */
    int64_t *wholes; /* beside those, for integers of 64 bits */
    size_t last;     /* 1 + the element that `text` is of */
    GString *text;
};

static double default_fill(nc_type type)
{
    static const double FILLS[] = {[NC_SHORT] = NC_FILL_SHORT,
                                   [NC_INT] = NC_FILL_INT,
                                   [NC_FLOAT] = NC_FILL_FLOAT,
                                   [NC_DOUBLE] = NC_FILL_DOUBLE,
                                   [NC_USHORT] = NC_FILL_USHORT,
                                   [NC_UINT] = NC_FILL_UINT,
                                   [NC_INT64] = (double)NC_FILL_INT64,
                                   [NC_UINT64] = (double)NC_FILL_UINT64,
                                   [NC_STRING] = 0};
    return FILLS[type] != 0 ? FILLS[type] : NAN;
}

/* A scale that is the float nearest to 0.01 means 0.01. */
static bool read_factor(Values *values, const char *attribute, double *factor)
{
    nc_type type = NC_NAT;
    if (!variable_numbers(values->variable, attribute, factor, 1) || !isfinite(*factor))
        return false;
    nc_inq_atttype(values->variable->group, values->variable->id, attribute, &type);
    if (type == NC_FLOAT) {
        number_append(g_string_truncate(values->text, 0), *factor, true);
        number_parse(span_of_string(values->text), false, factor);
    }
    values->single =
        type == NC_FLOAT && values->variable->type != NC_DOUBLE && values->variable->type != NC_INT;
    return true;
}

static double unwrapped(const Values *values, double raw)
{
    return raw < 0 ? raw + values->wrap : raw;
}

Values *values_new(const Variable *variable, const GridShape *cells, Arena *arena)
{
    Values *values = g_new(Values, 1);
    *values = (Values){variable, .valid = {-INFINITY, INFINITY}, .scale = 1,
                       .single = variable->type == NC_FLOAT, .text = g_string_new(NULL)};
    for (size_t i = 0; i < variable->shape.count; i++)
        values->places[i] = shape_find(cells, variable->shape.axes[i].key);
    if (!variable_numbers(variable, "_FillValue", values->missing, 1))
        values->missing[0] = default_fill(variable->type);
    values->missing_count = 1 + variable_numbers(variable, "missing_value", values->missing + 1, MAX_MISSING);
    for (size_t i = 0; variable->type == NC_FLOAT && i < values->missing_count; i++)
        values->missing[i] = (float)values->missing[i];
    size_t bytes = 0;
    const char *is_unsigned = variable_text(variable, "_Unsigned", arena);
    if (is_unsigned && g_ascii_strcasecmp(is_unsigned, "true") == 0 && variable->type <= NC_INT &&
        nc_inq_type(variable->group, variable->type, NULL, &bytes) == NC_NOERR)
        values->wrap = ldexp(1, 8 * (int)bytes);
    values->packed = read_factor(values, "add_offset", &values->offset);
    values->packed |= read_factor(values, "scale_factor", &values->scale);
    /* A range in another type than the packed one's is, in some files, of the unpacked values. */
    const char *limits[] = {"valid_range", "valid_min", "valid_max"};
    for (size_t i = 0; i < G_N_ELEMENTS(limits); i++) {
        nc_type type = NC_NAT;
        nc_inq_atttype(variable->group, variable->id, limits[i], &type);
        if (!values->packed || (type != NC_FLOAT && type != NC_DOUBLE))
            variable_numbers(variable, limits[i], values->valid + (i == 2), i ? 1 : 2);
    }
    for (size_t i = 0; i < 2; i++)
        values->valid[i] =
            variable->type == NC_FLOAT ? (float)values->valid[i] : unwrapped(values, values->valid[i]);
    return values;
}

static void unload(Values *values)
{
    if (values->variable->type == NC_STRING && values->data)
        nc_free_string(values->loaded, (char **)values->data);
    g_clear_pointer(&values->data, g_free);
    g_clear_pointer(&values->wholes, g_free);
    values->last = 0;
}

void values_free(Values *values)
{
    unload(values);
    g_string_free(values->text, TRUE);
    g_free(values);
}

bool values_use_clock(Values *values, Arena *arena, GError **error)
{
    const Variable *variable = values->variable;
    const char *units = variable_text(variable, "units", arena);
    values->is_time =
        variable->is_text ||
        cf_clock_parse(units ? units : "", variable_text(variable, "calendar", arena), &values->clock, error);
    return values->is_time || fail_prefix(error, "%s", variable->path);
}

static int read_slab(Values *values)
{
    const Variable *variable = values->variable;
    if (variable->is_text)
        return nc_get_vara(variable->group, variable->id, values->start, values->count, values->data);
    int status =
        nc_get_vara_double(variable->group, variable->id, values->start, values->count, values->data);
    if (status != NC_NOERR || values->packed || (variable->type != NC_INT64 && variable->type != NC_UINT64))
        return status;
    values->wholes = g_new(int64_t, values->loaded);
    return nc_get_vara(variable->group, variable->id, values->start, values->count, values->wholes);
}

bool values_load(Values *values, const size_t *start, const size_t *count, GError **error)
{
    const Variable *variable = values->variable;
    bool same = values->data;
    size_t total = 1;
    for (size_t i = 0; i < variable->shape.count; i++) {
        same &= values->start[i] == start[values->places[i]] && values->count[i] == count[values->places[i]];
        values->start[i] = start[values->places[i]];
        total *= values->count[i] = count[values->places[i]];
    }
    if (same)
        return true;
    unload(values);
    size_t width = variable->type == NC_CHAR ? MAX(variable->text_length, 1) : sizeof(double);
    if (width > MAX_SLAB_BYTES / total)
        return fail(error, EINVAL,
                    "the text of %s is too long: choose others with the policy key variables, " GRID_REMEDY,
                    variable->path);
    values->count[variable->shape.count] = variable->text_length;
    values->loaded = total;
    values->data = g_malloc0(total * width);
    return grid_check(read_slab(values), variable->path, error);
}

static size_t element_at(const Values *values, const size_t *index)
{
    size_t element = 0;
    for (size_t i = 0; i < values->variable->shape.count; i++)
        element = element * values->count[i] + index[values->places[i]];
    return element;
}

static double number_at(const Values *values, size_t element)
{
    double raw = ((const double *)values->data)[element];
    for (size_t i = 0; i < values->missing_count; i++)
        if (raw == values->missing[i])
            return NAN;
    raw = unwrapped(values, raw);
    if (raw < values->valid[0] || raw > values->valid[1])
        return NAN;
    return values->packed ? raw * values->scale + values->offset : raw;
}

double values_number(const Values *values, const size_t *index)
{
    return number_at(values, element_at(values, index));
}

static void append_text(Span text, GString *out)
{
    g_autoptr(GString) recoded = g_string_new(NULL);
    if (!span_is_utf8(text) && charset_recode(text, recoded))
        text = span_of_string(recoded);
    g_autofree char *valid = g_utf8_make_valid(text.data, (gssize)text.size);
    csv_append(out, span_of(valid), ',');
}

static void append_number(const Values *values, size_t element, GString *out)
{
    double number = number_at(values, element);
    if (!isfinite(number))
        return;
    if (values->is_time)
        cf_clock_append(&values->clock, number, values->single, out);
    else if (values->wholes && values->variable->type == NC_UINT64)
        g_string_append_printf(out, "%" PRIu64, (uint64_t)values->wholes[element]);
    else if (values->wholes)
        g_string_append_printf(out, "%" PRId64, values->wholes[element]);
    else
        number_append(out, number, values->single && isfinite((float)number));
}

void values_append(Values *values, const size_t *index, GString *out)
{
    const Variable *variable = values->variable;
    size_t element = element_at(values, index);
    if (values->last != element + 1) {
        GString *text = g_string_truncate(values->text, 0);
        values->last = element + 1;
        if (variable->type == NC_STRING) {
            const char *string = ((char **)values->data)[element];
            append_text(span_of(string ? string : ""), text);
        } else if (variable->type == NC_CHAR) {
            size_t width = MAX(variable->text_length, 1);
            const char *characters = (const char *)values->data + element * width;
            append_text((Span){characters, strnlen(characters, width)}, text);
        } else {
            append_number(values, element, text);
        }
    }
    string_append(out, span_of_string(values->text));
}
