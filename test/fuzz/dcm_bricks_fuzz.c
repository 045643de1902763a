/* Whatever passes for a run gives each plane that is asked for, or its failure, and so does any stream. */
#include "dcm/bricks.h"
#include "test/fuzz/fuzz.h"
#include "test/fuzz/zero_checksums.h"

#define SCENE \
    "{\"scene\":1,\"width\":300,\"height\":200,\"type\":\"Int16\",\"order\":\"lines\",\"bands\":[{}]}"

static bool take(const PlaneHead *head, const void *packed, void *count, GError **error G_GNUC_UNUSED)
{
    static Scene *scene;
    static Bricking *bricking;
    static PlaneCodec *codec;
    if (!scene) {
        scene = scene_load(SCENE, strlen(SCENE), NULL);
        bricking = bricking_new(scene, NULL);
        codec = plane_codec_new();
    }
    plane_unpack(codec, scene, bricking, head, packed, NULL);
    ++*(size_t *)count;
    return true;
}

static int open_input(const char *path G_GNUC_UNUSED, void *input, GError **error G_GNUC_UNUSED)
{
    return fuzz_file(((const Span *)input)->data, ((const Span *)input)->size);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    Atlas__RunPlanes run = ATLAS__RUN_PLANES__INIT;
    run.planes = (uint32_t[]){0, 1, 3};
    run.n_planes = 3;
    g_autoptr(BrickReader) reader =
        brick_reader_new((Atlas__RunPlanes *[]){&run}, 1, open_input, &(Span){(const char *)data, size});
    g_autoptr(GString) planes = g_string_new(NULL);
    for (size_t i = 0; i < brick_reader_count(reader); i++)
        brick_reader_get(reader, i, planes);
    size_t count = 0;
    g_auto(PlaneStream) stream = {take, .context = &count};
    g_assert_true(plane_stream_take(planes->str, planes->len, &stream, NULL) && count == run.n_planes);
    plane_stream_take(data, size, &stream, NULL);
    return 0;
}
