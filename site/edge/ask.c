/* Answers a view at a site, from the site's ledger. An attempt lists the view's files, asks the sites that
 * may hold matching chunks, and writes the rows to a scratch file. Nothing is sent to the caller until an
 * attempt has ended.
 *
 * A new attempt is made in two cases. If a site turned out to be unreachable, the next attempt uses other
 * replicas. If sites have different versions of the ledger, it waits for them to agree, for up to
 * LEDGER_TIMEOUT_US. */
#include "site/edge/ask.h"

#include "base/address.h"
#include "base/clock.h"
#include "base/error.h"
#include "base/locks.h"
#include "dcm/view/round.h"
#include "dcm/view/writer.h"
#include "proto/attr.h"
#include "site/edge/search.h"

#define STALL_US (10 * SECOND_US)
/* Sites fetch a new ledger within a heartbeat of each other. */
#define LEDGER_PAUSE_US (400 * MILLISECOND_US)
#define LEDGER_TIMEOUT_US (3 * SECOND_US)

typedef struct {
    Edge *edge;
    const Atlas__AskRequest *request;
    int64_t deadline_us;
    GMutex lock;
    GArray *unreached;

    /* Of one attempt. */
    const Ledger *ledger;
    Arena *arena;
    Subject subject;
    Atlas__AskReport *report;
    ViewText text;
    bool may_retry; /* Another attempt could do better. */
} Asking;

static bool is_unreached(Asking *asking, uint32_t site)
{
    LOCK(asking);
    return ids_contain((uint32_t *)asking->unreached->data, asking->unreached->len, site);
}

static const void *post(void *context, uint32_t id, HttpCall call,
                        const ProtobufCMessageDescriptor *reply_type, Arena *arena, GError **error)
{
    Asking *asking = context;
    const Atlas__LedgerSite *site = ledger_site(asking->ledger, id);
    if (!site || is_unreached(asking, id)) {
        error_set(error, EIO, "site %s cannot be reached", site ? site->name : "(none)");
        return NULL;
    }
    call.site = site->name;
    call.address = edge_address_of(asking->edge, asking->ledger, site);
    call.stall_us = STALL_US;
    g_autoptr(GError) cause = NULL;
    const void *reply = reply_type ? http_post_message(asking->edge->http, &call, reply_type, arena, &cause)
                        : http_post(asking->edge->http, &call, &cause) ? site
                                                                       : NULL;
    if (reply)
        return reply;
    LOCK(asking);
    if (rpc_unanswered(cause))
        g_array_append_val(asking->unreached, id);
    error_move(error, &cause);
    return NULL;
}

static bool is_on_loopback(void *context, uint32_t id)
{
    const Ledger *ledger = ((Asking *)context)->ledger;
    const Atlas__LedgerSite *site = ledger_site(ledger, id);
    g_autofree char *host = NULL;
    return site == ledger->self || (site && address_split(site->http_address, &host, &(uint16_t){0}, NULL) &&
                                    address_is_loopback(host));
}

static bool read_shape(void *context, uint64_t shape, size_t most, GString *bytes, GError **error)
{
    const Asking *asking = context;
    const Atlas__LedgerEntry *file = asking->subject.shapes[shape];
    uint64_t size = MIN(file->source->size, most);
    if (file->source->n_parts || !size)
        return parts_load(&(Parts){asking->edge->site_access, file->source->parts, file->source->n_parts}, 0,
                          size, bytes, error);
    for (size_t i = 0; i < file->n_copies; i++) {
        const Atlas__LedgerSite *site = ledger_site(asking->ledger, file->copies[i]->site);
        Atlas__Part *part = MESSAGE_NEW(asking->arena, part);
        part->end = size;
        part->site = site ? site->name : part->site;
        part->path = file->copies[i]->path;
        if (site && parts_load(&(Parts){asking->edge->site_access, &part, 1}, 0, size,
                               g_string_truncate(bytes, 0), NULL))
            return true;
    }
    return fail(error, EIO, "no site that has the file can be reached");
}

static void name_unreached(Asking *asking)
{
    asking->report->n_unreached = 0;
    for (size_t i = 0; i < asking->ledger->head->n_sites; i++)
        if (is_unreached(asking, asking->ledger->head->sites[i]->id))
            MESSAGE_APPEND(asking->arena, asking->report, unreached, asking->ledger->head->sites[i]->name);
}

static void append_sites(GString *text, const char *trouble, char *const *names, size_t count)
{
    for (size_t i = 0; i < count; i++)
        g_string_append_printf(text, "%s%s%s", i ? ", " : "; ", i ? "" : trouble, names[i]);
}

static bool refuse_incomplete(Asking *asking, GError **error)
{
    g_autoptr(GString) causes = g_string_new(NULL);
    name_unreached(asking);
    append_sites(causes, "cannot reach ", asking->report->unreached, asking->report->n_unreached);
    append_sites(causes, "the ledger differs on ", asking->report->out_of_step,
                 asking->report->n_out_of_step);
    return fail(error, EIO,
                "some chunks that can match have no replica that can be read%s. Add the term partial to go "
                "without them",
                causes->str);
}

static bool attempt(Asking *asking, GError **error)
{
    ViewHost host = {post, is_on_loopback, read_shape, asking, g_get_tmp_dir()};
    g_auto(ViewSteps) steps = {0};
    if (!subject_find(asking->ledger, asking->request, asking->unreached, &asking->subject, asking->arena,
                      error) ||
        !view_steps_init(&steps, &host, asking->subject.plan, asking->arena, error))
        return false;
    guint unreached = asking->unreached->len;
    Search search = {asking->edge,      asking->ledger, steps.view, asking->request->broadcast,
                     asking->unreached, asking->arena};
    search_run(&search, &asking->subject, asking->report);
    bool waits =
        !asking->report->complete && asking->report->n_out_of_step && clock_now_us() < asking->deadline_us;
    if (waits)
        g_usleep(LEDGER_PAUSE_US);
    if (waits || (!asking->report->complete && !view_is_partial(steps.view) && !asking->request->explain)) {
        asking->may_retry = waits;
        return refuse_incomplete(asking, error);
    }
    if (asking->request->explain)
        return true;
    g_autoptr(GArray) failed = g_array_new(FALSE, FALSE, sizeof(uint32_t));
    asking->text.fd = view_open_scratch(&host, error);
    view_steps_list(&steps);
    bool written = asking->text.fd >= 0 && view_write(&steps, &asking->text, failed, error);
    asking->report->complete &= failed->len == 0;
    asking->may_retry = failed->len && asking->unreached->len > unreached;
    return written;
}

static bool send_answer(Asking *asking, MessageSink send, void *context, GError **error)
{
    Atlas__AskReply reply = ATLAS__ASK_REPLY__INIT;
    name_unreached(asking);
    reply.report = asking->report;
    reply.report->bytes = asking->text.size;
    reply.report->graph = edge_report(asking->edge, asking->arena);
    g_autofree uint8_t *data = g_malloc(MIB);
    bool ok = send(&reply, context, error);
    reply.report = NULL;
    for (uint64_t offset = 0; ok && offset < asking->text.size; offset += MIB) {
        ssize_t count = io_read_at(asking->text.fd, data, MIB, offset, error);
        reply.data = (ProtobufCBinaryData){(size_t)MAX(count, 0), data};
        ok = count >= 0 && send(&reply, context, error);
    }
    return ok;
}

bool ask_answer(Edge *edge, const Atlas__AskRequest *request, MessageSink send, void *context, GError **error)
{
    g_autoptr(GArray) unreached = g_array_new(FALSE, FALSE, sizeof(uint32_t));
    edge_demand_ledger(edge, true);
    for (int64_t deadline_us = clock_now_us() + LEDGER_TIMEOUT_US;; edge_demand_ledger(edge, false)) {
        g_autoptr(Arena) arena = arena_new();
        Atlas__AskReport *report = MESSAGE_NEW(arena, ask_report);
        g_autoptr(Ledger) ledger = edge_ledger(edge, &report->as_of_ns);
        if (!ledger || !ledger->self)
            return fail(error, ENOENT, "the site has not heard of any directory with a layout");
        if (*ledger->head->problem)
            return fail(error, E2BIG, "only the manager can answer: %s", ledger->head->problem);
        Asking asking = {
            edge,           request,          deadline_us,  .unreached = unreached, .ledger = ledger,
            .arena = arena, .report = report, .text.fd = -1};
        g_autoptr(GError) cause = NULL;
        bool answered = attempt(&asking, &cause);
        g_auto(Fd) fd = asking.text.fd;
        if (!asking.may_retry)
            return answered ? send_answer(&asking, send, context, error) : error_move(error, &cause);
    }
}
