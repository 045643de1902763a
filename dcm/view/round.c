#include "dcm/view/round.h"

#include "base/error.h"
#include "base/parallel.h"
#include "dcm/routes.h"
#include "proto/site.pb-c.h"

#define MAX_ROUND_BYTES GIB
/* A larger answer waits in a file. */
#define MAX_HELD_BYTES (256 * KIB)

enum {
    REQUESTS_AT_ONCE = 32,
    MAX_ROUND_STEPS = 4096,
    MAX_ROUND_CHUNKS = 65536
};

typedef struct {
    const ViewHost *host;
    uint32_t site;
    Atlas__FilterRequest request;
    GString *held;
    int fd;
    GMappedFile *mapped;
    Piece *piece;
    GError *error;
} Fetch;

struct ViewRound {
    const ViewSteps *steps;
    bool dry;
    Arena *arena;
    GHashTable *fetches;     /* site -> Fetch */
    GPtrArray *step_fetches; /* for each step, a GPtrArray of those that have a part in it */
    uint64_t bytes, chunk_count;
};

int view_open_scratch(const ViewHost *host, GError **error)
{
    return io_open_scratch(host->scratch_directory, error);
}

bool view_write_scratch(int fd, const void *data, size_t size, GError **error)
{
    return io_write(fd, data, size, error) || fail_prefix(error, "gather the view");
}

static void clear_fetch(void *data)
{
    Fetch *fetch = data;
    g_clear_pointer(&fetch->piece, piece_free);
    g_clear_pointer(&fetch->mapped, g_mapped_file_unref);
    g_string_free(fetch->held, TRUE);
    fd_clear(&fetch->fd);
    g_clear_error(&fetch->error);
}

ViewRound *view_round_new(const ViewSteps *steps, bool dry)
{
    ViewRound round = {steps, dry, arena_new(), g_hash_table_new_full(NULL, NULL, NULL, clear_fetch),
                       .step_fetches = g_ptr_array_new_with_free_func((GDestroyNotify)g_ptr_array_unref)};
    return g_memdup2(&round, sizeof round);
}

void view_round_free(ViewRound *round)
{
    g_hash_table_unref(round->fetches);
    g_ptr_array_unref(round->step_fetches);
    arena_free(round->arena);
    g_free(round);
}

static Fetch *fetch_for(ViewRound *round, uint32_t site)
{
    const ViewSteps *steps = round->steps;
    Fetch *fetch = g_hash_table_lookup(round->fetches, GUINT_TO_POINTER(site));
    if (fetch)
        return fetch;
    fetch = arena_alloc(round->arena, sizeof(Fetch));
    *fetch = (Fetch){steps->host, site, ATLAS__FILTER_REQUEST__INIT, g_string_new(NULL), .fd = -1};
    fetch->request.terms = steps->plan->terms;
    fetch->request.output = steps->saved_output;
    fetch->request.shapes = steps->shapes;
    fetch->request.n_shapes = steps->plan->n_shapes;
    fetch->request.compress = !steps->host->is_on_loopback(steps->host->context, site);
    fetch->request.dry = round->dry;
    g_hash_table_insert(round->fetches, GUINT_TO_POINTER(site), fetch);
    return fetch;
}

static Atlas__FilterUnit *unit_for(ViewRound *round, uint32_t site, const ViewSource *source,
                                   GPtrArray *involved)
{
    Fetch *fetch = fetch_for(round, site);
    Atlas__FilterRequest *request = &fetch->request;
    if (request->n_units && request->units[request->n_units - 1]->number == round->step_fetches->len)
        return request->units[request->n_units - 1];
    if (!request->n_tables || !bytes_equal(request->tables[request->n_tables - 1], source->saved_table))
        MESSAGE_APPEND(round->arena, request, tables, source->saved_table);
    Atlas__FilterUnit *unit = MESSAGE_NEW(round->arena, filter_unit);
    unit->number = round->step_fetches->len;
    unit->table = (uint32_t)request->n_tables - 1;
    MESSAGE_APPEND(round->arena, request, units, unit);
    g_ptr_array_add(involved, fetch);
    return unit;
}

uint32_t view_round_add(ViewRound *round, const ViewStep *step)
{
    const Atlas__ViewFile *file = step->source->file;
    GPtrArray *involved = g_ptr_array_new();
    for (size_t i = 0; i < step->chunk_count; i++) {
        Atlas__FilterUnit *unit = unit_for(round, step->chunks[i]->site, step->source, involved);
        MESSAGE_APPEND(round->arena, unit, chunks, step->chunks[i]->path);
        unit->chunk_bytes += step->chunks[i]->size;
        round->bytes += step->chunks[i]->size;
    }
    if (!step->chunk_count) {
        Atlas__FilterUnit *unit = unit_for(round, file->site, step->source, involved);
        unit->scan = file->source;
        unit->start = step->start;
        unit->end = step->end;
        unit->line = step->line;
        round->bytes += MIN(step->end - step->start, file->source->size);
    }
    round->chunk_count += step->chunk_count;
    g_ptr_array_add(round->step_fetches, involved);
    return round->step_fetches->len - 1;
}

bool view_round_is_full(const ViewRound *round)
{
    return round->step_fetches->len >= MAX_ROUND_STEPS || round->chunk_count >= MAX_ROUND_CHUNKS ||
           round->bytes >= MAX_ROUND_BYTES;
}

static bool spill(Fetch *fetch, GError **error)
{
    fetch->fd = fetch->fd < 0 ? view_open_scratch(fetch->host, error) : fetch->fd;
    bool written = fetch->fd >= 0 && view_write_scratch(fetch->fd, fetch->held->str, fetch->held->len, error);
    g_string_truncate(fetch->held, 0);
    return written;
}

static bool receive(const void *data, size_t size, void *context, GError **error)
{
    Fetch *fetch = context;
    g_string_append_len(fetch->held, data, (gssize)size);
    return fetch->held->len < MAX_HELD_BYTES || spill(fetch, error);
}

static void run_fetch(void *item)
{
    Fetch *fetch = *(Fetch **)item;
    HttpCall call = {.route = ROUTE_FILTER, .request = &fetch->request, .receive = receive, .context = fetch};
    if (!fetch->host->post(fetch->host->context, fetch->site, call, NULL, NULL, &fetch->error))
        return;
    if (fetch->fd < 0)
        fetch->piece = piece_open(span_of_string(fetch->held), &fetch->error);
    else if (spill(fetch, &fetch->error) &&
             (fetch->mapped = g_mapped_file_new_from_fd(fetch->fd, FALSE, &fetch->error)))
        fetch->piece = piece_open(
            (Span){g_mapped_file_get_contents(fetch->mapped), g_mapped_file_get_length(fetch->mapped)},
            &fetch->error);
}

void view_round_run(ViewRound *round)
{
    g_autoptr(GPtrArray) fetches = g_ptr_array_new();
    GHashTableIter each;
    g_hash_table_iter_init(&each, round->fetches);
    for (void *fetch = NULL; g_hash_table_iter_next(&each, NULL, &fetch);)
        g_ptr_array_add(fetches, fetch);
    parallel_each(run_fetch, (void *)fetches->pdata, fetches->len, sizeof(Fetch *), REQUESTS_AT_ONCE);
}

bool view_round_check(const ViewRound *round, uint32_t number, GError **error)
{
    g_assert(number < round->step_fetches->len);
    const GPtrArray *involved = round->step_fetches->pdata[number];
    for (size_t i = 0; i < involved->len; i++) {
        const Fetch *fetch = involved->pdata[i];
        if (!fetch->piece)
            return fail(error, error_code(fetch->error), "%s", fetch->error->message);
        if (!piece_check(fetch->piece, number, error))
            return false;
    }
    return true;
}

bool view_round_merge(const ViewRound *round, uint32_t number, const Merging *merging, GError **error)
{
    g_assert(number < round->step_fetches->len);
    const GPtrArray *involved = round->step_fetches->pdata[number];
    g_autoptr(GPtrArray) pieces = g_ptr_array_new();
    for (size_t i = 0; i < involved->len; i++)
        g_ptr_array_add(pieces, ((Fetch *)involved->pdata[i])->piece);
    return pieces_merge((Piece *const *)pieces->pdata, pieces->len, number, merging, error);
}

uint64_t view_round_bytes_read(const ViewRound *round, uint32_t site)
{
    const Fetch *fetch = g_hash_table_lookup(round->fetches, GUINT_TO_POINTER(site));
    return fetch && fetch->piece ? piece_bytes_read(fetch->piece) : 0;
}
