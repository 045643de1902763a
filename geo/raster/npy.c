#include "geo/raster/npy.h"

#include "base/error.h"

#define MAGIC "\x93NUMPY"
#define MAGIC_BYTES 6
#define ALIGNMENT 64

GBytes *npy_head(const Selection *selection)
{
    GString *head = g_string_new_len(MAGIC "\1\0\0\0", MAGIC_BYTES + 4);
    g_string_append_printf(head, "{'descr': '%s', 'fortran_order': False, 'shape': (%u, %u, %u), }",
                           selection->scene->type->numpy, selection->count, selection->cutout.height,
                           selection->cutout.width);
    while ((head->len + 1) % ALIGNMENT)
        g_string_append_c(head, ' ');
    g_string_append_c(head, '\n');
    memcpy(head->str + MAGIC_BYTES + 2, &(uint16_t){(uint16_t)(head->len - MAGIC_BYTES - 4)},
           sizeof(uint16_t));
    return g_string_free_to_bytes(head);
}

bool npy_is(Span start)
{
    return start.size >= MAGIC_BYTES && memcmp(start.data, MAGIC, MAGIC_BYTES) == 0;
}

/* The dictionary without its spaces, and with one kind of quote and no comma before a bracket. */
static GString *read_dictionary(Span start, uint64_t *offset)
{
    GString *text = g_string_new(NULL);
    uint32_t size = 0;
    size_t size_bytes =
        start.size > MAGIC_BYTES && start.data[MAGIC_BYTES] == 1 ? sizeof(uint16_t) : sizeof(uint32_t);
    size_t first = MAGIC_BYTES + 2 + size_bytes;
    if (start.size >= first)
        memcpy(&size, start.data + MAGIC_BYTES + 2, size_bytes);
    *offset = first + size;
    for (size_t i = first; *offset <= start.size && i < *offset; i++) {
        char c = start.data[i];
        if (c == ')' && text->len && text->str[text->len - 1] == ',')
            g_string_truncate(text, text->len - 1);
        if (g_ascii_isgraph(c))
            g_string_append_c(text, c == '"' ? '\'' : c);
    }
    return text;
}

bool npy_check(Span start, const Selection *selection, uint64_t *offset, GError **error)
{
    const Cutout *cutout = &selection->cutout;
    const char *numpy = selection->scene->type->numpy;
    g_autoptr(GString) text = read_dictionary(start, offset);
    g_autofree char *type = g_strdup_printf("'descr':'%s'", numpy ? numpy : "");
    g_autofree char *shape =
        g_strdup_printf("'shape':(%u,%u,%u)", selection->count, cutout->height, cutout->width);
    g_autofree char *flat = g_strdup_printf("'shape':(%u,%u)", cutout->height, cutout->width);
    if (!numpy || !strstr(text->str, type) ||
        !(strstr(text->str, shape) || (selection->count == 1 && strstr(text->str, flat))))
        return fail(error, EINVAL, "the array is %.80s, and the view needs %s of shape (%u, %u, %u)",
                    text->str, selection->scene->type->name, selection->count, cutout->height, cutout->width);
    return strstr(text->str, "'fortran_order':False") ||
           fail(error, EINVAL, "the array is in Fortran's order: save numpy.ascontiguousarray() of it");
}
