#include "site/edge/search.h"

#include "base/clock.h"
#include "base/parallel.h"
#include "geo/graph/graph.h"
#include "proto/attr.h"
#include "proto/segment.h"

#define STALL_US (3 * SECOND_US)

enum {
    CALLS_AT_ONCE = 64
};

typedef struct {
    const Search *search;
    const Atlas__LedgerSite *site;
    const Atlas__FindRequest *request;
    Arena *arena;
    const Atlas__FindReply *reply;
} Call;

typedef struct {
    const Atlas__Holding *holding;
    uint32_t site;
    bool is_own;
} Find;

static bool may_match(const Atlas__Holding *holding, const View *view)
{
    return view_may_hold_times(view, holding->time_min_us, holding->time_max_us) &&
           view_may_hold_box(view, box_from_wire(holding->box));
}

bool route_find(Edge *edge, HttpExchange *exchange, GError **error)
{
    const Atlas__FindRequest *request = exchange->request;
    g_autoptr(View) view = view_parse(bytes_text(request->terms), error);
    /* If the two ledgers differ, the site that asks does so again. */
    edge_demand_ledger(edge, false);
    g_autoptr(Ledger) ledger = edge_ledger(edge, NULL);
    Atlas__FindReply reply = ATLAS__FIND_REPLY__INIT;
    for (guint i = 0; view && ledger && i < ledger->holdings->len; i++) {
        Atlas__Holding *holding = ledger->holdings->pdata[i];
        if (holding->object > request->newest_object)
            continue;
        reply.digest ^= ledger_digest(holding);
        if (holding->scope == request->scope && may_match(holding, view))
            MESSAGE_APPEND(exchange->arena, &reply, holdings, holding);
    }
    exchange->bytes = view ? message_pack(&reply) : NULL;
    return view;
}

/* A part that is not of the site's present holdings rules out nothing. */
static bool is_worth_asking(const Search *search, const Atlas__LedgerSite *site, uint64_t scope)
{
    g_autoptr(GBytes) part = gossip_part(search->edge->gossip, site->id, site->holdings);
    return search->broadcast ||
           (site->holdings && (!part || graph_may_hold(span_of_bytes(part), scope, search->view)));
}

static void make_call(void *item)
{
    Call *call = item;
    const GArray *unreached = call->search->unreached;
    HttpCall http = {call->site->name, edge_address_of(call->search->edge, call->search->ledger, call->site),
                     ROUTE_FIND, call->request, .stall_us = STALL_US};
    if (!ids_contain((uint32_t *)unreached->data, unreached->len, call->site->id))
        call->reply = http_post_message(call->search->edge->http, &http, &atlas__find_reply__descriptor,
                                        call->arena, NULL);
}

static bool is_complete(const Ledger *ledger, uint64_t scope, const GArray *failed)
{
    for (guint i = 0; i < ledger->holders->len; i++) {
        const Atlas__Holders *holders = ledger->holders->pdata[i];
        bool covered = holders->scope != scope;
        for (size_t k = 0; k < holders->n_sites; k++)
            covered |= !ids_contain((uint32_t *)failed->data, failed->len, holders->sites[k]);
        if (!covered)
            return false;
    }
    return true;
}

/* By object, and this site's replica first. */
static int compare_finds(const void *one, const void *other)
{
    const Find *a = one, *b = other;
    if (a->holding->object != b->holding->object)
        return a->holding->object < b->holding->object ? -1 : 1;
    return b->is_own - a->is_own;
}

static size_t first_from(const GArray *finds, uint64_t object)
{
    size_t low = 0;
    for (size_t high = finds->len; low < high;) {
        size_t middle = (low + high) / 2;
        if (g_array_index(finds, Find, middle).holding->object < object)
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

static Atlas__ViewUnit *unit_of(const Atlas__LedgerSegment *segment, const GArray *finds, Arena *arena)
{
    Atlas__ViewUnit *unit = MESSAGE_NEW(arena, view_unit);
    *unit =
        (Atlas__ViewUnit){unit->base, .start = segment->start, .end = segment->end, .line = segment->line};
    uint64_t last = 0;
    for (size_t i = first_from(finds, segment->first_object),
                end = first_from(finds, segment->last_object + 1);
         i < end; i++) {
        const Find *find = &g_array_index(finds, Find, i);
        if (find->holding->object == last)
            continue;
        Atlas__ChunkPlace *chunk = MESSAGE_NEW(arena, chunk_place);
        *chunk = (Atlas__ChunkPlace){chunk->base, find->site,
                                     bytes_copy(arena, find->holding->path.data, find->holding->path.len),
                                     find->holding->size, NULL};
        MESSAGE_APPEND(arena, unit, chunks, chunk);
        last = find->holding->object;
    }
    return unit;
}

static void add_units(const Subject *subject, GArray *finds, Atlas__AskReport *report, Arena *arena)
{
    g_array_sort(finds, compare_finds);
    for (size_t i = 0; i < subject->plan->n_files; i++) {
        for (size_t k = 0; subject->plan->files[i]->table && k < subject->files[i]->n_segments; k++) {
            Atlas__ViewUnit *unit = unit_of(subject->files[i]->segments[k], finds, arena);
            unit->file = (uint32_t)i;
            report->chunks += unit->n_chunks;
            if (unit->n_chunks)
                MESSAGE_APPEND(arena, subject->plan, units, unit);
        }
    }
}

static void take_reply(const Call *call, GArray *finds, GArray *failed, Atlas__AskReport *report)
{
    const Search *search = call->search;
    const Atlas__LedgerSite *site = call->site;
    MESSAGE_APPEND(search->arena, report, asked, site->name);
    if (!call->reply && !ids_contain((uint32_t *)search->unreached->data, search->unreached->len, site->id))
        g_array_append_val(search->unreached, site->id);
    else if (call->reply && call->reply->digest != site->holdings)
        MESSAGE_APPEND(search->arena, report, out_of_step, site->name);
    if (!call->reply || call->reply->digest != site->holdings)
        g_array_append_val(failed, site->id);
    for (size_t i = 0; call->reply && i < call->reply->n_holdings; i++)
        if (may_match(call->reply->holdings[i], search->view))
            g_array_append_vals(finds,
                                &(Find){call->reply->holdings[i], site->id, site == search->ledger->self}, 1);
}

void search_run(const Search *search, const Subject *subject, Atlas__AskReport *report)
{
    const Atlas__Ledger *head = search->ledger->head;
    Atlas__FindRequest request = MESSAGE(find_request, .scope = subject->scope, .terms = subject->plan->terms,
                                         .newest_object = head->newest_object);
    g_autoptr(GArray) calls = g_array_new(FALSE, FALSE, sizeof(Call));
    for (size_t i = 0; i < head->n_sites; i++)
        if (is_worth_asking(search, head->sites[i], subject->scope))
            g_array_append_vals(calls, &(Call){search, head->sites[i], &request, arena_new(), NULL}, 1);
    parallel_each(make_call, calls->data, calls->len, sizeof(Call), CALLS_AT_ONCE);

    g_autoptr(GArray) finds = g_array_new(FALSE, FALSE, sizeof(Find));
    g_autoptr(GArray) failed = g_array_new(FALSE, FALSE, sizeof(uint32_t));
    for (guint i = 0; i < calls->len; i++)
        take_reply(&g_array_index(calls, Call, i), finds, failed, report);
    report->site_count = (uint32_t)head->n_sites;
    report->complete = is_complete(search->ledger, subject->scope, failed);
    add_units(subject, finds, report, search->arena);
    for (guint i = 0; i < calls->len; i++)
        arena_free(g_array_index(calls, Call, i).arena);
}
