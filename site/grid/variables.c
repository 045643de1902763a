#include "site/grid/grid.h"

#include "base/error.h"

enum {
    MAX_VARIABLES = 4000,
    MAX_GROUPS = 10000,
    MAX_ATTRIBUTE_BYTES = 4096
};

int shape_find(const GridShape *shape, int64_t key)
{
    for (size_t i = 0; i < shape->count; i++)
        if (shape->axes[i].key == key)
            return (int)i;
    return -1;
}

bool shape_contains(const GridShape *outer, const GridShape *inner)
{
    for (size_t i = 0; i < inner->count; i++)
        if (shape_find(outer, inner->axes[i].key) < 0)
            return false;
    return true;
}

bool grid_check(int status, const char *what, GError **error)
{
    /* The library reads a file in memory, and says EPERM where that ends too soon. */
    return status == NC_NOERR || fail(error, EINVAL,
                                      "cannot read %s (%s): the file is damaged or not of a kind that is "
                                      "read; copy it again, " GRID_REMEDY,
                                      what, status == EPERM ? "it is cut short" : nc_strerror(status));
}

static bool read_shape(Variable *variable, int count, GError **error)
{
    int dimensions[GRID_MAX_AXES];
    if (!grid_check(nc_inq_vardimid(variable->group, variable->id, dimensions), variable->path, error))
        return false;
    for (int i = 0; i < count; i++) {
        char name[NC_MAX_NAME + 1];
        GridAxis axis = {.key = dimensions[i]};
        if (!grid_check(nc_inq_dim(variable->group, dimensions[i], name, &axis.length), variable->path,
                        error))
            return false;
        if (g_str_has_prefix(name, "phony_dim_"))
            axis.key = -1 - (int64_t)(MIN(axis.length, UINT32_MAX) * GRID_MAX_AXES);
        while (shape_find(&variable->shape, axis.key) >= 0)
            axis.key += axis.key < 0 ? -1 : INT32_MAX;
        if (variable->type == NC_CHAR && i + 1 == count)
            variable->text_length = axis.length;
        else
            variable->shape.axes[variable->shape.count++] = axis;
        variable->is_coordinate |= i == 0 && g_str_equal(name, variable->name);
    }
    variable->is_coordinate &= variable->shape.count == 1;
    return true;
}

static bool list_group(int group, GArray *variables, Arena *arena, GError **error)
{
    int count = 0;
    size_t length = 0;
    if (!grid_check(nc_inq_nvars(group, &count), "a group", error) ||
        !grid_check(nc_inq_grpname_full(group, &length, NULL), "a group", error))
        return false;
    char *path = arena_alloc(arena, length + 2);
    nc_inq_grpname_full(group, NULL, path);
    for (int id = 0; id < count; id++) {
        char name[NC_MAX_NAME + 1];
        int dimensions = 0;
        Variable variable = {.group = group, .id = id};
        if (!grid_check(nc_inq_var(group, id, name, &variable.type, &dimensions, NULL, NULL), "a variable",
                        error))
            return false;
        if (variable.type > NC_STRING || dimensions > GRID_MAX_AXES)
            continue;
        variable.is_text = variable.type == NC_CHAR || variable.type == NC_STRING;
        variable.name = arena_take(arena, g_strdelimit(g_utf8_make_valid(name, -1), "\r\n", ' '));
        variable.path = arena_take(arena, g_build_path("/", path, variable.name, NULL));
        if (!read_shape(&variable, dimensions, error))
            return false;
        g_array_append_val(variables, variable);
    }
    return variables->len <= MAX_VARIABLES ||
           fail(error, EINVAL, "it has more than %d variables: split it, " GRID_REMEDY, MAX_VARIABLES);
}

bool variables_list(int file, GArray *variables, Arena *arena, GError **error)
{
    g_autoptr(GArray) groups = g_array_new(FALSE, FALSE, sizeof(int));
    g_array_append_val(groups, file);
    for (unsigned i = 0; i < groups->len; i++) {
        int group = g_array_index(groups, int, i);
        int count = 0;
        if (!list_group(group, variables, arena, error) ||
            !grid_check(nc_inq_grps(group, &count, NULL), "a group", error))
            return false;
        unsigned known = groups->len;
        if (known + (unsigned)count > MAX_GROUPS)
            return fail(error, EINVAL, "it has more than %d groups: split it, " GRID_REMEDY, MAX_GROUPS);
        nc_inq_grps(group, NULL, (int *)g_array_set_size(groups, known + (unsigned)count)->data + known);
    }
    return true;
}

const char *variable_text(const Variable *variable, const char *attribute, Arena *arena)
{
    nc_type type = NC_NAT;
    size_t length = 0;
    if (nc_inq_att(variable->group, variable->id, attribute, &type, &length) != NC_NOERR ||
        length > MAX_ATTRIBUTE_BYTES)
        return NULL;
    char *text = NULL;
    if (type == NC_STRING && length == 1 &&
        nc_get_att_string(variable->group, variable->id, attribute, &text) == NC_NOERR) {
        char *copy = arena_text(arena, text ? text : "");
        nc_free_string(1, &text);
        return g_strstrip(copy);
    }
    text = arena_alloc(arena, length + 1);
    return type == NC_CHAR && nc_get_att_text(variable->group, variable->id, attribute, text) == NC_NOERR
               ? g_strstrip(text)
               : NULL;
}

size_t variable_numbers(const Variable *variable, const char *attribute, double *numbers, size_t most)
{
    size_t length = 0;
    bool read = nc_inq_attlen(variable->group, variable->id, attribute, &length) == NC_NOERR &&
                length <= most &&
                nc_get_att_double(variable->group, variable->id, attribute, numbers) == NC_NOERR;
    return read ? length : 0;
}
