#include "site/grid/grid.h"

#include "base/error.h"
#include "base/io.h"
#include "geo/records/csv.h"

#include <math.h>
#include <netcdf_mem.h>
#include <sys/mman.h>

/* A file of a few bytes can declare any number of cells. Deflate packs at best 1,032 bytes into one. */
#define FREE_VALUES 50e6
#define VALUES_PER_BYTE 2000.0
#define SLAB_VALUES (4 << 20)
#define WRITE_BYTES (256 * KIB)

typedef struct {
    GridLayout layout;
    GPtrArray *columns; /* of Values, after the time if that is in parts */
    GPtrArray *time_parts;
    void *image;
    size_t size;
    GString *text;
    int out;
} Rendering;

static void append_name(Rendering *rendering, const GPtrArray *all, const Variable *variable)
{
    size_t namesakes = rendering->time_parts->len && g_ascii_strcasecmp(variable->name, "time") == 0;
    for (unsigned i = 0; i < all->len; i++)
        namesakes += g_str_equal(((const Variable *)all->pdata[i])->name, variable->name);
    g_autofree char *name = g_utf8_make_valid(namesakes > 1 ? variable->path + 1 : variable->name, -1);
    csv_append(rendering->text, span_of(g_strdelimit(name, "/\r\n", '.')), ',');
}

static bool prepare(Rendering *rendering, Arena *arena, GError **error)
{
    const GridLayout *layout = &rendering->layout;
    GPtrArray *all = layout->others;
    g_ptr_array_insert(all, 0, (void *)layout->lon);
    g_ptr_array_insert(all, 0, (void *)layout->lat);
    if (layout->time)
        g_ptr_array_insert(all, 0, (void *)layout->time);
    for (size_t i = 0; i < TIME_PARTS && layout->time_parts[i]; i++)
        g_ptr_array_add(rendering->time_parts, values_new(layout->time_parts[i], &layout->shape, arena));
    int timed = layout->time || rendering->time_parts->len;
    g_string_printf(rendering->text, "%d %d %d %s\n%s", timed + 1, timed + 2, timed, layout->remark->str,
                    rendering->time_parts->len ? "time," : "");
    for (unsigned i = 0; i < all->len; i++) {
        const Variable *variable = all->pdata[i];
        Values *values = values_new(variable, &layout->shape, arena);
        g_ptr_array_add(rendering->columns, values);
        append_name(rendering, all, variable);
        g_string_append_c(rendering->text, i + 1 < all->len ? ',' : '\n');
        g_autoptr(GError) cause = NULL;
        if ((variable == layout->time || cf_units_are_time(variable_text(variable, "units", arena))) &&
            !values_use_clock(values, arena, &cause) && variable == layout->time)
            return fail(error, EINVAL, "%s: choose another with the policy key time, or set time=none",
                        cause->message);
    }
    return true;
}

static void append_time_parts(const Rendering *rendering, const size_t *index)
{
    double parts[TIME_PARTS] = {0};
    for (unsigned i = 0; i < rendering->time_parts->len; i++) {
        parts[i] = values_number(rendering->time_parts->pdata[i], index);
        if (!(parts[i] >= 0 && parts[i] < 10000))
            return;
    }
    int64_t microseconds = llround(parts[5] * 1e6 + parts[6] * 1e3);
    CivilTime civil = {(int)parts[0],
                       (int)parts[1],
                       (int)parts[2],
                       (int)parts[3],
                       (int)parts[4],
                       (int)(microseconds / SECOND_US),
                       (int)(microseconds % SECOND_US),
                       0};
    if (calendar_time(&civil, &(int64_t){0}))
        cf_append_civil(&civil, rendering->text);
}

static bool flush(const Rendering *rendering, GError **error)
{
    bool written = io_write(rendering->out, rendering->text->str, rendering->text->len, error);
    g_string_truncate(rendering->text, 0);
    return written;
}

/* Counts like an odometer, by `steps`. Returns false when it comes round to the start. */
static bool advance(size_t *index, const size_t *steps, const size_t *limits, size_t count)
{
    while (count-- > 0) {
        index[count] += steps ? steps[count] : 1;
        if (index[count] < limits[count])
            return true;
        index[count] = 0;
    }
    return false;
}

static bool write_slab(const Rendering *rendering, const size_t *start, const size_t *count, GError **error)
{
    const GPtrArray *lists[] = {rendering->time_parts, rendering->columns};
    for (size_t k = 0; k < G_N_ELEMENTS(lists); k++)
        for (unsigned i = 0; i < lists[k]->len; i++)
            if (!values_load(lists[k]->pdata[i], start, count, error))
                return false;
    madvise(rendering->image, rendering->size, MADV_DONTNEED);
    size_t index[GRID_MAX_AXES] = {0};
    do {
        if (rendering->time_parts->len) {
            append_time_parts(rendering, index);
            g_string_append_c(rendering->text, ',');
        }
        for (unsigned i = 0; i < rendering->columns->len; i++) {
            values_append(rendering->columns->pdata[i], index, rendering->text);
            g_string_append_c(rendering->text, i + 1 < rendering->columns->len ? ',' : '\n');
        }
        if (rendering->text->len >= WRITE_BYTES && !flush(rendering, error))
            return false;
    } while (advance(index, NULL, count, rendering->layout.shape.count));
    return true;
}

static bool write_cells(const Rendering *rendering, GError **error)
{
    const GridShape *shape = &rendering->layout.shape;
    size_t lengths[GRID_MAX_AXES] = {0};
    size_t steps[GRID_MAX_AXES] = {0};
    size_t room = SLAB_VALUES / (rendering->columns->len + rendering->time_parts->len);
    for (size_t i = shape->count; i-- > 0; room /= steps[i]) {
        lengths[i] = shape->axes[i].length;
        if (lengths[i] == 0)
            return true;
        steps[i] = CLAMP(room, 1, lengths[i]);
    }
    size_t start[GRID_MAX_AXES] = {0};
    do {
        size_t count[GRID_MAX_AXES] = {0};
        for (size_t i = 0; i < shape->count; i++)
            count[i] = MIN(steps[i], lengths[i] - start[i]);
        if (!write_slab(rendering, start, count, error))
            return false;
    } while (advance(start, steps, lengths, shape->count));
    return true;
}

static bool check_size(const Rendering *rendering, void (*allow)(uint64_t values), GError **error)
{
    double cells = 1;
    for (size_t i = 0; i < rendering->layout.shape.count; i++)
        cells *= (double)rendering->layout.shape.axes[i].length;
    double values = cells * rendering->columns->len;
    if (values > FREE_VALUES + VALUES_PER_BYTE * (double)rendering->size)
        return fail(error, EINVAL,
                    "it declares %.3g cells of %u values in %zu bytes, and may have %.0f million values and "
                    "%.0f more for each "
                    "byte: choose fewer with the policy key variables, " GRID_REMEDY,
                    cells, rendering->columns->len, rendering->size, FREE_VALUES / 1e6, VALUES_PER_BYTE);
    allow((uint64_t)values);
    return true;
}

bool grid_render(void *image, size_t size, const TableHints *hints, void (*allow)(uint64_t values), int out,
                 GError **error)
{
    g_autoptr(Arena) arena = arena_new();
    g_autoptr(GArray) variables = g_array_new(FALSE, FALSE, sizeof(Variable));
    g_autoptr(GPtrArray) others = g_ptr_array_new();
    g_autoptr(GPtrArray) columns = g_ptr_array_new_with_free_func((GDestroyNotify)values_free);
    g_autoptr(GPtrArray) time_parts = g_ptr_array_new_with_free_func((GDestroyNotify)values_free);
    g_autoptr(GString) remark = g_string_new(NULL);
    g_autoptr(GString) text = g_string_new(NULL);
    Rendering rendering = {{.others = others, .remark = remark}, columns, time_parts, image, size, text, out};
    int file = 0;
    return grid_check(nc_open_mem("grid", NC_NOWRITE, size, image, &file), "it as NetCDF or HDF5", error) &&
           variables_list(file, variables, arena, error) &&
           layout_choose(variables, hints, &rendering.layout, arena, error) &&
           prepare(&rendering, arena, error) && check_size(&rendering, allow, error) &&
           write_cells(&rendering, error) && flush(&rendering, error);
}
