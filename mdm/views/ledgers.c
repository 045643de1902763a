#include "mdm/views/ledgers.h"

#include "base/error.h"
#include "base/locks.h"
#include "mdm/sites/sites.h"
#include "mdm/views/ledger_pages.h"
#include "proto/revocations.h"

#define INTERVAL_US (500 * MILLISECOND_US)

enum {
    /* It rests this many times as long as writing a ledger took. */
    REST_FACTOR = 20
};

typedef struct {
    Arena *arena;
    Atlas__Ledger *ledger;
    LedgerPages pages;
} Edition;

struct Ledgers {
    Manager *manager;
    Worker *worker;
    uint64_t state; /* the worker's own: a digest of all that the last edition was made from */
    GMutex lock;
    Edition *edition; /* counted */
    int64_t agreed_ns;
};

static void clear_edition(void *data)
{
    Edition *edition = data;
    ledger_pages_clear(&edition->pages);
    arena_free(edition->arena);
}

static void edition_unref(Edition *edition)
{
    g_atomic_rc_box_release_full(edition, clear_edition);
}
G_DEFINE_AUTOPTR_CLEANUP_FUNC(Edition, edition_unref)

Ledgers *ledgers_new(Manager *manager)
{
    return g_memdup2(&(Ledgers){.manager = manager}, sizeof(Ledgers));
}

/* With all that does not come from the catalog. */
static Edition *start_edition(Manager *manager)
{
    Edition *edition = g_atomic_rc_box_new0(Edition);
    Arena *arena = edition->arena = arena_new();
    Atlas__Ledger *ledger = edition->ledger = MESSAGE_NEW(arena, ledger);
    size_t count = 0;
    Atlas__SiteStatus **sites = sites_list(manager->sites, &count, arena);
    for (size_t i = 0; i < count; i++) {
        Atlas__LedgerSite *site = MESSAGE_NEW(arena, ledger_site);
        *site = (Atlas__LedgerSite){
            site->base, sites[i]->id, sites[i]->name, sites[i]->group, sites[i]->report->http_address, 0};
        MESSAGE_APPEND(arena, ledger, sites, site);
    }
    Atlas__SiteOrders orders = ATLAS__SITE_ORDERS__INIT;
    revocations_to_orders(&orders, arena);
    ledger->revoked = orders.revoked;
    ledger->n_revoked = orders.n_revoked;
    ledger->revocations = orders.revocations;
    ledger->n_revocations = orders.n_revocations;
    ledger->graph_memory = settings_amount(manager->settings, SETTING_GRAPH_MEMORY);
    ledger->feature_order = settings_text(manager->settings, SETTING_FEATURE_ORDER, arena);
    return edition;
}

static uint64_t checksum_of_page(GBytes *page)
{
    return ledger_checksum(g_bytes_get_data(page, NULL), g_bytes_get_size(page));
}

static uint64_t checksum_of_ledger(const Atlas__Ledger *ledger)
{
    g_autoptr(GBytes) packed = message_pack(ledger);
    return checksum_of_page(packed);
}

static bool finish_edition(Manager *manager, Edition *edition, int64_t now_ns, GError **error)
{
    Atlas__Ledger *ledger = edition->ledger;
    if (!ledger_pages_write(manager, ledger, &edition->pages, error))
        return false;
    for (guint i = 0; i < edition->pages.common->len; i++)
        MESSAGE_APPEND(edition->arena, ledger, pages, checksum_of_page(edition->pages.common->pdata[i]));
    ledger->version = ledger->n_pages || *ledger->problem ? checksum_of_ledger(ledger) : 0;
    ledger->made_ns = now_ns;
    return true;
}

static void refresh(Ledgers *ledgers)
{
    Manager *manager = ledgers->manager;
    int64_t now_ns = clock_wall_ns();
    g_autoptr(Edition) edition = start_edition(manager);
    uint64_t state = (checksum_of_ledger(edition->ledger) ^ sites_digest(manager->sites)) +
                     catalog_changes(manager->catalog);
    if (state != ledgers->state && !finish_edition(manager, edition, now_ns, NULL))
        return;
    LOCK(ledgers);
    if (state != ledgers->state) {
        Edition *old = ledgers->edition;
        ledgers->edition = edition;
        edition = old;
    }
    ledgers->agreed_ns = now_ns;
    ledgers->state = state;
}

static int64_t refresh_and_rest(void *context)
{
    Ledgers *ledgers = context;
    int64_t start_us = clock_now_us();
    refresh(ledgers);
    worker_rest(ledgers->worker, (clock_now_us() - start_us) * REST_FACTOR);
    return INTERVAL_US;
}

void ledgers_start(Ledgers *ledgers)
{
    ledgers->worker = worker_new(ledgers->manager->workers, "ledger", (Pacing){0}, refresh_and_rest, ledgers);
    worker_start(ledgers->worker, 0);
}

void ledgers_give_orders(Ledgers *ledgers, Atlas__SiteOrders *orders)
{
    LOCK(ledgers);
    orders->ledger = ledgers->edition ? ledgers->edition->ledger->version : 0;
    orders->ledger_ns = ledgers->agreed_ns;
}

static Edition *latest(Ledgers *ledgers)
{
    LOCK(ledgers);
    return ledgers->edition ? g_atomic_rc_box_acquire(ledgers->edition) : NULL;
}

static bool send_page(RpcCall *call, GBytes *page, uint64_t checksum, GError **error)
{
    const Atlas__LedgerRequest *request = call->request;
    for (size_t i = 0; i < request->n_pages; i++)
        if (request->pages[i] == checksum)
            return true;
    Atlas__LedgerPiece piece =
        MESSAGE(ledger_piece, .page = (ProtobufCBinaryData){g_bytes_get_size(page),
                                                            (uint8_t *)g_bytes_get_data(page, NULL)});
    return rpc_send(call, &piece, error);
}

bool handle_fetch_ledger(RpcCall *call, GError **error)
{
    Manager *manager = call->context;
    g_autoptr(Edition) edition = latest(manager->ledgers);
    const Atlas__SiteStatus *site = sites_find(manager->sites, call->peer.name, call->arena, NULL);
    const GPtrArray *own =
        edition && site ? g_hash_table_lookup(edition->pages.own, GUINT_TO_POINTER(site->id)) : NULL;
    if (!own)
        return fail(error, EAGAIN, "there is no ledger for this site yet");
    const GPtrArray *common = edition->pages.common;
    Atlas__Ledger ledger = *edition->ledger;
    Atlas__LedgerPiece piece = MESSAGE(ledger_piece, .ledger = &ledger);
    ledger.n_pages = 0;
    for (guint i = 0; i < common->len + own->len; i++)
        MESSAGE_APPEND(call->arena, &ledger, pages,
                       i < common->len ? edition->ledger->pages[i]
                                       : checksum_of_page(own->pdata[i - common->len]));
    bool ok = rpc_send(call, &piece, error);
    for (guint i = 0; ok && i < ledger.n_pages; i++)
        ok = send_page(call, i < common->len ? common->pdata[i] : own->pdata[i - common->len],
                       ledger.pages[i], error);
    return ok;
}
