#include "client/objects/site_table.h"

#include "base/address.h"
#include "base/error.h"
#include "base/io.h"
#include "base/locks.h"
#include "base/parallel.h"
#include "base/revocations.h"
#include "dcm/link_meter.h"
#include "dcm/link_probe.h"
#include "dcm/routes.h"
#include "placement/jrap.h"
#include "proto/attr.h"
#include "proto/resources.h"

#include <math.h>

#define RESTART_US (3 * SECOND_US)
#define RETRY_US (100 * MILLISECOND_US)
#define BACKOFF_US (2 * SECOND_US)
#define STATION_STALL_US (150 * MILLISECOND_US)
#define DISTRUSTED_SECONDS 60
#define STATFS_BLOCK_BYTES 4096
/* More than a client is likely to have written and not yet sent. */
#define NEARLY_FULL_BYTES (8 * GIB)
/* A link is probed at most this often, and rounds of probes are at least a minute apart. */
#define PROBE_AFTER_US (600 * SECOND_US)
#define PROBE_ROUND_US (60 * SECOND_US)

enum {
    MAX_PROBED_SITES = 16 /* in one round */
};

/* Whether a site is on this machine. */
typedef enum {
    PLACE_ELSEWHERE,
    PLACE_UNCHECKED, /* its agent runs on this kernel, but perhaps in a container with a network of its own */
    PLACE_HERE
} Place;

/* The strings are interned, so they can be used without the lock. */
typedef struct {
    uint32_t id;
    const char *name, *path, *address, *filesystem;
    Atlas__SiteState state;
    uint64_t boot;
    Candidate candidate; /* at the far end of this client's link */
    Link usual_link;     /* to the manager, or as an admin has set it */
    Link read_link;
    double measured_link_rate; /* to the manager */
    bool metered, dials_out;
    Place place;
    int64_t placed_us, probed_us; /* when `place` was checked, and the link probed; or 0 */
    double offered_bytes;         /* its free space as the manager last gave it */
    Backlog backlog;
    unsigned new_files;
    int64_t backoff_until_us;
    uint64_t total_bytes, used_bytes, total_files, free_files;
    double measured_free_bytes;
} Site;

struct SiteTable {
    const Credentials *credentials;
    const ClientOptions *options;
    HttpClient *http;
    uint32_t own; /* these three are set before the table is used */
    bool (*is_patient)(void *context, int64_t waited_us);
    void *patience_context;
    char *kernel; /* this boot's id, or NULL */
    GMutex lock;
    GArray *sites;
    bool follows_notices; /* nothing else has changed the sites since the last renewal */
    bool any_unchecked;
    double own_rate; /* that of a local site's link to the manager, or 0 */
    int64_t next_round_us;
};

SiteTable *site_table_new(const Credentials *credentials, const ClientOptions *options)
{
    SiteTable *site_table = g_new(SiteTable, 1);
    *site_table = (SiteTable){.credentials = credentials,
                              .options = options,
                              .http = http_client_new(credentials),
                              .sites = g_array_new(FALSE, TRUE, sizeof(Site))};
    if (g_file_get_contents("/proc/sys/kernel/random/boot_id", &site_table->kernel, NULL, NULL))
        g_strchomp(site_table->kernel);
    return site_table;
}

static Site *find(SiteTable *site_table, uint32_t id)
{
    for (unsigned i = 0; i < site_table->sites->len; i++)
        if (g_array_index(site_table->sites, Site, i).id == id)
            return &g_array_index(site_table->sites, Site, i);
    return NULL;
}

/* Works out the site's links from what is known now. */
static void update_links(SiteTable *site_table, Site *site)
{
    assert_locked(&site_table->lock);
    Atlas__SiteLink known = link_meter_get(http_client_meter(site_table->http), site->name);
    known.local = site->place == PLACE_HERE;
    site->candidate.last_resort = site->metered;
    link_apply(link_resolve(link_from_wire(&known, LINK_SEND), site->usual_link, site_table->own_rate),
               &site->candidate);
    site->read_link =
        link_resolve(link_from_wire(&known, LINK_RECEIVE), site->usual_link, site_table->own_rate);
}

static void update_all_links(SiteTable *site_table)
{
    site_table->own_rate = 0;
    for (unsigned i = 0; i < site_table->sites->len; i++) {
        const Site *site = &g_array_index(site_table->sites, Site, i);
        if (site->place == PLACE_HERE)
            site_table->own_rate = MAX(site_table->own_rate, site->measured_link_rate);
    }
    for (unsigned i = 0; i < site_table->sites->len; i++)
        update_links(site_table, &g_array_index(site_table->sites, Site, i));
}

static void update_site(SiteTable *site_table, Site *site, const Atlas__SiteStatus *status)
{
    assert_locked(&site_table->lock);
    const Atlas__SiteReport *report = status->report;
    GHashTable *paths = site_table->options->site_paths;
    const char *path = paths ? g_hash_table_lookup(paths, status->name) : NULL;
    if (site_state_answers(status->state) &&
        (!site_state_answers(site->state) || site->boot != report->boot)) {
        site->backoff_until_us = 0;
        site->backlog.bytes = 0;
    }
    if (site->boot != report->boot || g_strcmp0(site->filesystem, report->filesystem) != 0) {
        bool same_kernel = site_table->kernel && g_str_has_prefix(report->filesystem, site_table->kernel);
        site->place = same_kernel ? PLACE_UNCHECKED : PLACE_ELSEWHERE;
    }
    site_table->any_unchecked |= site->place == PLACE_UNCHECKED;
    revocations_note(status->name, status->epoch);
    site->boot = report->boot;
    site->name = g_intern_string(status->name);
    site->path = g_intern_string(path ? path : bytes_text(report->root));
    site->address = g_intern_string(report->http_address);
    site->filesystem = g_intern_string(report->filesystem);
    site->state = status->state;
    site->candidate = (Candidate)CANDIDATE_OF(status);
    site->offered_bytes = site->candidate.free_bytes;
    site->usual_link = link_of_site(status);
    site->measured_link_rate = report->resources->link_bandwidth;
    site->metered = status->metered;
    site->dials_out = report->dials_out;
    update_links(site_table, site);
    /* The manager's figure has this client's own bytes in it, as far as they have been committed. */
    double own = backlog_add(&site->backlog, 0, &site->candidate, clock_now_us());
    site->backlog.bytes = MAX(own, site->candidate.backlog_bytes);
    site->total_bytes = report->total_bytes;
    site->used_bytes = report->used_bytes;
    site->total_files = report->total_files;
    site->free_files = report->free_files;
    site->measured_free_bytes = report->resources->free_bytes;
}

static void remove_unlisted(SiteTable *site_table, Atlas__SiteStatus *const *sites, size_t count)
{
    for (Site *site = (Site *)site_table->sites->data;
         site && site < (Site *)site_table->sites->data + site_table->sites->len; site++) {
        size_t at = 0;
        while (at < count && sites[at]->id != site->id)
            at++;
        if (at == count && site->id != site_table->own)
            *site = (Site){.id = site->id,
                           .name = site->name,
                           .path = site->path,
                           .address = site->address,
                           .filesystem = "",
                           .new_files = site->new_files};
    }
}

static void update_listed(SiteTable *site_table, Atlas__SiteStatus *const *sites, size_t count)
{
    for (size_t i = 0; i < count; i++) {
        if (sites[i]->id == site_table->own)
            revocations_note(sites[i]->name, sites[i]->epoch);
        if (sites[i]->id == site_table->own || !sites[i]->resources || !sites[i]->report ||
            !sites[i]->report->resources)
            continue;
        if (!find(site_table, sites[i]->id))
            g_array_append_vals(site_table->sites, &(Site){.id = sites[i]->id}, 1);
        update_site(site_table, find(site_table, sites[i]->id), sites[i]);
    }
    update_all_links(site_table);
}

void site_table_update(SiteTable *site_table, Atlas__SiteStatus *const *sites, size_t count)
{
    LOCK(site_table);
    /* This list may be older than the last notice. */
    site_table->follows_notices = false;
    remove_unlisted(site_table, sites, count);
    update_listed(site_table, sites, count);
}

void site_table_take_notice(SiteTable *site_table, const Atlas__Notice *notice)
{
    LOCK(site_table);
    if (!notice->only_changed_sites)
        remove_unlisted(site_table, notice->sites, notice->n_sites);
    for (unsigned i = 0; i < site_table->sites->len; i++) {
        Site *site = &g_array_index(site_table->sites, Site, i);
        site->candidate.free_bytes = site->offered_bytes;
    }
    update_listed(site_table, notice->sites, notice->n_sites);
}

void site_table_set_own(SiteTable *site_table, uint32_t site, const char *root,
                        bool (*is_patient)(void *context, int64_t waited_us), void *context)
{
    LOCK(site_table);
    const char *name = site_table->options->home;
    const char *path = g_hash_table_lookup(site_table->options->site_paths, name);
    if (!find(site_table, site))
        g_array_append_vals(site_table->sites, &(Site){.id = site}, 1);
    *find(site_table, site) = (Site){.id = site,
                                     .name = name,
                                     .path = g_intern_string(path ? path : root),
                                     .address = "127.0.0.1:0",
                                     .filesystem = "",
                                     .state = ATLAS__SITE_STATE__UP,
                                     .candidate = {.storage_bandwidth = INFINITY},
                                     .place = PLACE_HERE,
                                     .placed_us = clock_now_us(),
                                     .metered = true,
                                     .measured_free_bytes = INFINITY};
    update_links(site_table, find(site_table, site));
    site_table->own = site;
    site_table->is_patient = is_patient;
    site_table->patience_context = context;
}

bool site_table_check_paths(SiteTable *site_table, GError **error)
{
    LOCK(site_table);
    g_autoptr(GList) names =
        site_table->options->site_paths ? g_hash_table_get_keys(site_table->options->site_paths) : NULL;
    for (GList *name = names; name; name = name->next) {
        bool known = false;
        for (unsigned i = 0; i < site_table->sites->len; i++)
            known |= g_str_equal(g_array_index(site_table->sites, Site, i).name, name->data);
        if (!known)
            return fail(error, EINVAL, "site.%s: there is no site named '%s'", (char *)name->data,
                        (char *)name->data);
    }
    return true;
}

/* Its id is 0 if the site is unknown. */
static Site copy_of(SiteTable *site_table, uint32_t id)
{
    LOCK(site_table);
    const Site *site = find(site_table, id);
    return site ? *site : (Site){.name = "(none)"};
}

const char *site_table_name(SiteTable *site_table, uint32_t site)
{
    return copy_of(site_table, site).name;
}

bool site_table_is_answering(SiteTable *site_table, uint32_t site)
{
    Site known = copy_of(site_table, site);
    return site_state_answers(known.state) && clock_now_us() >= known.backoff_until_us;
}

bool site_table_is_on_loopback(SiteTable *site_table, uint32_t site)
{
    const char *address = copy_of(site_table, site).address;
    g_autofree char *host = NULL;
    return address && address_split(address, &host, &(uint16_t){0}, NULL) && address_is_loopback(host);
}

/* A site whose disk hangs does not serve, and is left for later. Returns 0 if there is none. */
static uint32_t next_unchecked(SiteTable *site_table)
{
    LOCK(site_table);
    for (unsigned i = 0; site_table->any_unchecked && i < site_table->sites->len; i++) {
        const Site *site = &g_array_index(site_table->sites, Site, i);
        if (site->place == PLACE_UNCHECKED && site_state_serves(site->state))
            return site->id;
    }
    site_table->any_unchecked = false;
    return 0;
}

/* It reads markers, and so is left to the threads that are about to use a site. */
static void find_local_sites(SiteTable *site_table)
{
    for (uint32_t id = 0; (id = next_unchecked(site_table));) {
        Root root;
        bool here = !copy_of(site_table, id).dials_out && site_table_is_on_loopback(site_table, id);
        g_auto(Fd) directory = !here && site_table_root(site_table, id, &root) ? root_enter(&root, NULL) : -1;
        LOCK(site_table);
        Site *site = find(site_table, id);
        if (site->place != PLACE_UNCHECKED)
            continue;
        site->place = here || directory >= 0 ? PLACE_HERE : PLACE_ELSEWHERE;
        site->placed_us = clock_now_us();
        update_all_links(site_table);
    }
}

static Atlas__SiteLink **list_links(SiteTable *site_table, int64_t since_us, size_t *count, Arena *arena)
{
    assert_locked(&site_table->lock);
    Atlas__SiteLink **links = link_meter_list(http_client_meter(site_table->http), since_us, count, arena);
    for (unsigned i = 0; i < site_table->sites->len; i++) {
        const Site *site = &g_array_index(site_table->sites, Site, i);
        if (site->place != PLACE_HERE || site->placed_us < since_us)
            continue;
        Atlas__SiteLink link = MESSAGE(site_link, .site = (char *)site->name, .local = true);
        ARENA_APPEND(arena, links, *count, arena_copy(arena, &link, sizeof(link)));
    }
    return links;
}

Atlas__SiteLink **site_table_links(SiteTable *site_table, size_t *count, Arena *arena)
{
    find_local_sites(site_table);
    LOCK(site_table);
    return list_links(site_table, 0, count, arena);
}

void site_table_fill_renewal(SiteTable *site_table, int64_t *told_us, Atlas__Renewal *renewal, Arena *arena)
{
    LOCK(site_table);
    int64_t now_us = clock_now_us();
    renewal->links = list_links(site_table, *told_us, &renewal->n_links, arena);
    *told_us = now_us;
    renewal->knows_sites = site_table->follows_notices;
    site_table->follows_notices = true;
}

static bool needs_probe(SiteTable *site_table, const Site *site)
{
    if (!site_state_serves(site->state) || site->metered || site->place != PLACE_ELSEWHERE ||
        site->usual_link.origin == LINK_SET ||
        (site->probed_us && clock_now_us() - site->probed_us < PROBE_AFTER_US))
        return false;
    return site->read_link.origin == LINK_GUESSED ||
           link_meter_get(http_client_meter(site_table->http), site->name).age_s * SECOND_US > PROBE_AFTER_US;
}

/* Fills in `targets`, and counts them as probed. With one site, there is nothing to choose. */
static size_t pick_probes(SiteTable *site_table, ProbeTarget targets[MAX_PROBED_SITES])
{
    LOCK(site_table);
    unsigned serving = 0;
    for (unsigned i = 0; i < site_table->sites->len; i++) {
        const Site *site = &g_array_index(site_table->sites, Site, i);
        if (site->place == PLACE_HERE && site->metered)
            return 0;
        serving += site_state_serves(site->state);
    }
    size_t count = 0;
    for (unsigned i = 0; serving > 1 && i < site_table->sites->len && count < MAX_PROBED_SITES; i++) {
        Site *site = &g_array_index(site_table->sites, Site, i);
        if (!needs_probe(site_table, site))
            continue;
        site->probed_us = clock_now_us();
        targets[count++] = (ProbeTarget){site->name, site->address};
    }
    return count;
}

void site_table_probe(SiteTable *site_table)
{
    ProbeTarget targets[MAX_PROBED_SITES];
    find_local_sites(site_table);
    link_probe(site_table->http, targets, pick_probes(site_table, targets));
    LOCK(site_table);
    update_all_links(site_table);
}

static void run_probes(void *site_table)
{
    site_table_probe(site_table);
}

/* Call before comparing sites. */
static void prepare_choice(SiteTable *site_table)
{
    find_local_sites(site_table);
    LOCK(site_table);
    if (!site_table->options->cache_directory || clock_now_us() < site_table->next_round_us)
        return;
    site_table->next_round_us = clock_now_us() + PROBE_ROUND_US;
    parallel_start(run_probes, site_table);
}

double site_table_merit(SiteTable *site_table, uint32_t site)
{
    prepare_choice(site_table);
    Site known = copy_of(site_table, site);
    bool serves = site_state_serves(known.state) && clock_now_us() >= known.backoff_until_us;
    return serves ? MIN(link_effective_rate(known.read_link), known.candidate.storage_bandwidth) : -1;
}

static bool has_less_room(SiteTable *site_table, uint32_t id, uint64_t bytes)
{
    LOCK(site_table);
    const Site *site = find(site_table, id);
    for (unsigned i = 0; site && site->measured_free_bytes < (double)bytes && i < site_table->sites->len;
         i++) {
        const Site *other = &g_array_index(site_table->sites, Site, i);
        if (other->candidate.up && other->filesystem != site->filesystem)
            return true;
    }
    return false;
}

int64_t site_table_timeout_us(const SiteTable *site_table)
{
    return site_table->options->site_timeout_us;
}

double site_table_free_bytes(SiteTable *site_table, uint32_t site)
{
    return copy_of(site_table, site).measured_free_bytes;
}

bool site_table_is_nearly_full(SiteTable *site_table, uint32_t site)
{
    return has_less_room(site_table, site, NEARLY_FULL_BYTES);
}

bool site_table_may_overflow(SiteTable *site_table, uint32_t site)
{
    return has_less_room(site_table, site, site_table->options->passthrough_floor_bytes);
}

char *site_table_host(SiteTable *site_table, uint32_t site)
{
    Site known = copy_of(site_table, site);
    char *host = NULL;
    return known.id && address_split(known.address, &host, &(uint16_t){0}, NULL) ? host : NULL;
}

bool site_table_root(SiteTable *site_table, uint32_t site, Root *root)
{
    Site known = copy_of(site_table, site);
    *root = (Root){.path = known.path,
                   .federation = site_table->credentials->federation,
                   .site = known.name,
                   .is_adopted = root_all_adopted};
    return known.id && !site_table->options->agent_only;
}

static void add_work(Site *site, uint64_t size)
{
    backlog_add(&site->backlog, (double)size, &site->candidate, clock_now_us());
    site->candidate.free_bytes = MAX(site->candidate.free_bytes - (double)size, 0);
}

bool site_table_count_new_file(SiteTable *site_table, uint32_t site)
{
    prepare_choice(site_table);
    LOCK(site_table);
    Site *known = find(site_table, site);
    if (known)
        known->new_files++;
    return known;
}

uint32_t site_table_choose(SiteTable *site_table, GBytes *allowed, const GArray *avoid, uint64_t size)
{
    if (g_bytes_get_size(allowed) != sizeof(uint32_t))
        prepare_choice(site_table);
    LOCK(site_table);
    size_t allowed_bytes = 0;
    const uint32_t *allowed_ids = g_bytes_get_data(allowed, &allowed_bytes);
    int64_t now_us = clock_now_us();
    g_autofree Candidate *candidates = g_new(Candidate, site_table->sites->len + 1);
    for (unsigned i = 0; i < site_table->sites->len; i++) {
        Site *site = &g_array_index(site_table->sites, Site, i);
        candidates[i] = site->candidate;
        candidates[i].backlog_bytes = backlog_add(&site->backlog, 0, &site->candidate, now_us) +
                                      (double)(site->new_files * JRAP_ASSUMED_BYTES);
        candidates[i].allowed =
            !allowed_bytes || ids_contain(allowed_ids, allowed_bytes / sizeof(uint32_t), site->id);
        candidates[i].last_resort &= !allowed_bytes;
        candidates[i].up &= now_us >= site->backoff_until_us &&
                            !(avoid && ids_contain((const uint32_t *)avoid->data, avoid->len, site->id));
    }
    ptrdiff_t chosen = jrap_choose(candidates, site_table->sites->len, size);
    if (chosen < 0)
        return 0;
    Site *site = &g_array_index(site_table->sites, Site, chosen);
    site->new_files += !size;
    add_work(site, size);
    return site->id;
}

void site_table_correct_bytes(SiteTable *site_table, uint32_t site, uint64_t size)
{
    LOCK(site_table);
    Site *known = find(site_table, site);
    g_assert(known && known->new_files > 0);
    known->new_files--;
    add_work(known, size);
}

typedef struct {
    SiteTable *site_table;
    uint32_t site;
    const HttpCall *call;
    bool patient, received;
    int64_t stall_us;
    const ProtobufCMessageDescriptor *reply_type;
    Arena *arena;
    void *reply;
} Post;

static bool is_heard(void *context)
{
    const Post *post = context;
    return site_state_answers(copy_of(post->site_table, post->site).state);
}

static bool check_uplink(const SiteTable *site_table, const Site *site, GError **error)
{
    return !site_table->own || site->id == site_table->own ||
           site_table->is_patient(site_table->patience_context, 0) ||
           fail(error, EHOSTUNREACH, "this machine is cut off from site %s", site->name);
}

/* At a station, this is asked long before the call counts as stalled. */
static bool keep_waiting(void *context, int64_t stalled_us)
{
    const Post *post = context;
    const SiteTable *site_table = post->site_table;
    if (site_table->own && post->site != site_table->own &&
        !site_table->is_patient(site_table->patience_context, stalled_us))
        return false;
    if (stalled_us < post->stall_us)
        return true;
    return post->patient ? is_heard(context)
                         : post->call->keep_waiting &&
                               post->call->keep_waiting(post->call->waiting_context, stalled_us);
}

static bool forward(const void *data, size_t size, void *context, GError **error)
{
    Post *post = context;
    post->received = true;
    return post->call->receive(data, size, post->call->context, error);
}

/* A station finds its own agent through the site's directory. The caller frees the result. */
static char *find_address(SiteTable *site_table, const Site *site, GError **error)
{
    Root root;
    if (site->id != site_table->own)
        return check_uplink(site_table, site, error) ? g_strdup(site->address) : NULL;
    site_table_root(site_table, site->id, &root);
    char *address = root_agent_address(&root);
    if (!address)
        error_set(error, ENOTCONN, "the agent of site %s has not said where it listens", site->name);
    return address;
}

static bool only_moves_bytes(const char *route)
{
    return g_str_equal(route, ROUTE_OBJECT) || g_str_equal(route, ROUTE_READ) ||
           g_str_equal(route, ROUTE_STORE) || g_str_equal(route, ROUTE_FETCH);
}

static bool post_once(Post *post, GError **error)
{
    SiteTable *site_table = post->site_table;
    Site site = copy_of(site_table, post->site);
    if (!site.id)
        return fail(error, EIO, "its site has been removed, or its bytes have not reached one yet");
    if (site.state == ATLAS__SITE_STATE__UNREACHABLE)
        return fail(error, EIO, "site %s is unreachable", site.name);
    if (clock_now_us() < site.backoff_until_us)
        return fail(error, EIO, "site %s is not answering", site.name);
    g_autofree char *address = find_address(site_table, &site, error);
    if (!address)
        return false;
    HttpCall call = *post->call;
    call.site = site.name;
    call.address = address;
    call.timing = only_moves_bytes(call.route) && site.place != PLACE_HERE ? HTTP_TRANSFER : HTTP_UNTIMED;
    call.receive = forward;
    call.context = post;
    post->stall_us = call.stall_us ? MIN(call.stall_us, site_table->options->site_timeout_us)
                                   : site_table->options->site_timeout_us;
    call.stall_us = site_table->own ? STATION_STALL_US : post->stall_us;
    call.keep_waiting = keep_waiting;
    call.waiting_context = post;
    if (!post->reply_type)
        return http_post(site_table->http, &call, error);
    post->reply = http_post_message(site_table->http, &call, post->reply_type, post->arena, error);
    return post->reply;
}

static void back_off(SiteTable *site_table, uint32_t id)
{
    LOCK(site_table);
    if (id == site_table->own)
        return;
    Site *site = find(site_table, id);
    site->backoff_until_us = clock_now_us() + BACKOFF_US;
    /* The manager may still hear from it, so it is given work to do, which puts it last for new files. */
    double rate = MIN(site->candidate.link_bandwidth, site->candidate.storage_bandwidth);
    site->backlog = (Backlog){rate * DISTRUSTED_SECONDS, clock_now_us()};
}

static bool post_with_retries(Post *post, bool patient, GError **error)
{
    post->patient = patient;
    for (int64_t deadline_us = 0;; g_usleep(RETRY_US)) {
        g_autoptr(GError) cause = NULL;
        if (post_once(post, &cause)) {
            LOCK(post->site_table);
            update_links(post->site_table, find(post->site_table, post->site));
            return true;
        }
        /* The site is not to blame for a station's own link. */
        Site site = copy_of(post->site_table, post->site);
        if (error_is(cause, ETIMEDOUT) && !check_uplink(post->site_table, &site, error))
            return false;
        deadline_us = deadline_us ? deadline_us : clock_now_us() + RESTART_US;
        bool refused = error_is(cause, ENOTCONN) && !post->received;
        if (refused && is_heard(post) && clock_now_us() < deadline_us)
            continue;
        if (error_is(cause, ETIMEDOUT) || (refused && is_heard(post)))
            back_off(post->site_table, post->site);
        return error_move(error, &cause);
    }
}

bool site_table_post(SiteTable *site_table, uint32_t site, HttpCall call, bool patient, GError **error)
{
    return post_with_retries(&(Post){.site_table = site_table, .site = site, .call = &call}, patient, error);
}

void *site_table_post_message(SiteTable *site_table, uint32_t site, HttpCall call, bool patient,
                              const ProtobufCMessageDescriptor *reply_type, Arena *arena, GError **error)
{
    Post post = {
        .site_table = site_table, .site = site, .call = &call, .reply_type = reply_type, .arena = arena};
    return post_with_retries(&post, patient, error) ? post.reply : NULL;
}

/* Adds the filesystem of site `first`, unless an earlier site is on it too. */
static void add_filesystem(const GArray *sites, unsigned first, struct statvfs *space)
{
    const Site *own = &g_array_index(sites, Site, first);
    const Site *measured = own;
    double offered = 0;
    for (unsigned i = 0; i < sites->len; i++) {
        const Site *site = &g_array_index(sites, Site, i);
        if (site != own && (!*own->filesystem || site->filesystem != own->filesystem))
            continue;
        if (i < first)
            return;
        if (site->candidate.up) {
            measured = site;
            offered += site->candidate.free_bytes;
        }
    }
    bool writable = measured->candidate.up || measured->state == ATLAS__SITE_STATE__FULL;
    uint64_t unused = writable ? measured->total_bytes - measured->used_bytes : 0;
    uint64_t free_files = writable ? measured->free_files : 0;
    space->f_blocks += (measured->used_bytes + unused) / STATFS_BLOCK_BYTES;
    space->f_bfree += unused / STATFS_BLOCK_BYTES;
    space->f_bavail += (uint64_t)MIN(offered, measured->measured_free_bytes) / STATFS_BLOCK_BYTES;
    space->f_files += measured->total_files - measured->free_files + free_files;
    space->f_ffree += free_files;
}

void site_table_statfs(SiteTable *site_table, struct statvfs *space)
{
    const char *own_path = site_table->own ? copy_of(site_table, site_table->own).path : NULL;
    if (own_path && statvfs(own_path, space) == 0) {
        space->f_namemax = MAX_NAME_BYTES;
        return;
    }
    LOCK(site_table);
    *space = (struct statvfs){
        .f_bsize = STATFS_BLOCK_BYTES, .f_frsize = STATFS_BLOCK_BYTES, .f_namemax = MAX_NAME_BYTES};
    for (unsigned i = 0; i < site_table->sites->len; i++)
        add_filesystem(site_table->sites, i, space);
    space->f_favail = space->f_ffree;
}
