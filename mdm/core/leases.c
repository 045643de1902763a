#include "mdm/core/leases.h"

#include "base/locks.h"
#include "base/random.h"

#define NOTICE_INTERVAL_US (2 * SECOND_US)
/* Allows for clocks that run at different rates. */
#define EXPIRY_MARGIN_US (250 * MILLISECOND_US)
#define CONTENTION_US (2 * SECOND_US)
/* While all exclusive leases are being recalled, no new one is granted for this long. */
#define CLEARING_US (500 * MILLISECOND_US)
#define WAIT_US (20 * MILLISECOND_US)

enum {
    MAX_LEASES_PER_SESSION = 32768,
    /* Changes are tracked by the directory's number modulo this. A collision only costs a lease. */
    STRIPES = 4096
};

typedef struct {
    uint64_t id, epoch;
    bool caches;
    bool confirmed; /* the client has this epoch */
    bool restored;
    int64_t heard_us;
    GQueue leases;   /* those not recalled, oldest first */
    GQueue recalled; /* the rest */
    unsigned exclusive_count;
    uint64_t flush_wanted, flush_done; /* serials */
    uint64_t announcement;
} Session;

typedef struct {
    uint64_t ino;
    GSList *leases;
    int64_t recalled_us, contended_until_us;
    uint64_t last_user;
    int64_t alternated_us; /* when the user last differed from the one before */
} Directory;

typedef enum {
    MODE_NONE,
    MODE_SHARED,
    MODE_EXCLUSIVE,
    /* The rest have been recalled, and hold until the client honours that. */
    MODE_DOWNGRADING, /* exclusive, and will be shared */
    MODE_SHARED_ENDING,
    MODE_EXCLUSIVE_ENDING
} LeaseMode;

#define TO(mode) (1U << (mode))

/* The modes that may follow each. Besides, a lease ends in any mode when its session does. */
static const unsigned next_modes[] = {
    [MODE_NONE] = TO(MODE_SHARED) | TO(MODE_EXCLUSIVE),
    [MODE_SHARED] = TO(MODE_SHARED) | TO(MODE_EXCLUSIVE) | TO(MODE_SHARED_ENDING),
    [MODE_EXCLUSIVE] =
        TO(MODE_EXCLUSIVE) | TO(MODE_SHARED) | TO(MODE_DOWNGRADING) | TO(MODE_EXCLUSIVE_ENDING),
    [MODE_DOWNGRADING] = TO(MODE_SHARED) | TO(MODE_EXCLUSIVE_ENDING),
    [MODE_SHARED_ENDING] = TO(MODE_NONE),
    [MODE_EXCLUSIVE_ENDING] = TO(MODE_NONE),
};

typedef struct {
    Session *session;
    Directory *dir;
    LeaseMode mode;
    uint64_t recall; /* its serial, or 0 */
    GList link;      /* in one of the session's queues */
} Lease;

struct Leases {
    GMutex lock;
    GCond news;    /* for clients waiting in leases_notice() */
    GCond settled; /* a recall or a flush has ended */
    GHashTable *sessions, *dirs;
    unsigned restored_count;
    uint64_t clock; /* tickets and serials */
    uint64_t announcement;
    uint64_t exclusive_ended; /* when one last did */
    int64_t no_exclusive_until_us;
    struct {
        uint64_t ended;
        unsigned under_way;
    } changes[STRIPES];
};

/* Declares `session` and `iterator`. */
#define FOR_EACH_SESSION(leases)                           \
    GHashTableIter iterator;                               \
    g_hash_table_iter_init(&iterator, (leases)->sessions); \
    for (Session *session = NULL; g_hash_table_iter_next(&iterator, NULL, (void **)&session);)

Leases *leases_new(void)
{
    Leases *leases = g_new0(Leases, 1);
    leases->sessions = g_hash_table_new_full(g_int64_hash, g_int64_equal, NULL, g_free);
    leases->dirs = g_hash_table_new_full(g_int64_hash, g_int64_equal, NULL, g_free);
    return leases;
}

static Session *find_session(Leases *leases, uint64_t id)
{
    return g_hash_table_lookup(leases->sessions, &id);
}

static Directory *find_directory(Leases *leases, uint64_t ino)
{
    return g_hash_table_lookup(leases->dirs, &ino);
}

static Lease *find_lease(const Directory *dir, uint64_t session)
{
    for (GSList *item = dir ? dir->leases : NULL; item; item = item->next)
        if (((Lease *)item->data)->session->id == session)
            return item->data;
    return NULL;
}

static bool is_exclusive(const Lease *lease)
{
    return lease->mode == MODE_EXCLUSIVE || lease->mode == MODE_DOWNGRADING ||
           lease->mode == MODE_EXCLUSIVE_ENDING;
}

static void set_mode(Leases *leases, Lease *lease, LeaseMode mode)
{
    g_assert(mode == MODE_NONE || next_modes[lease->mode] & TO(mode));
    bool was_exclusive = is_exclusive(lease);
    lease->mode = mode;
    if (was_exclusive && !is_exclusive(lease)) {
        lease->session->exclusive_count--;
        leases->exclusive_ended = ++leases->clock;
    } else if (!was_exclusive && is_exclusive(lease)) {
        lease->session->exclusive_count++;
    }
}

static void set_recall(Lease *lease, uint64_t serial)
{
    Session *session = lease->session;
    g_queue_unlink(lease->recall ? &session->recalled : &session->leases, &lease->link);
    lease->recall = serial;
    g_queue_push_tail_link(lease->recall ? &session->recalled : &session->leases, &lease->link);
}

static void drop(Leases *leases, Lease *lease)
{
    set_mode(leases, lease, MODE_NONE);
    g_queue_unlink(lease->recall ? &lease->session->recalled : &lease->session->leases, &lease->link);
    lease->dir->leases = g_slist_remove(lease->dir->leases, lease);
    g_free(lease);
}

/* Returns false if it had been recalled already. */
static bool recall(Leases *leases, Lease *lease, bool keep_shared)
{
    bool first = !lease->recall;
    if (first || (lease->mode == MODE_DOWNGRADING && !keep_shared)) {
        set_recall(lease, ++leases->clock);
        LeaseMode ending = is_exclusive(lease) ? MODE_EXCLUSIVE_ENDING : MODE_SHARED_ENDING;
        set_mode(leases, lease, keep_shared ? MODE_DOWNGRADING : ending);
        g_cond_broadcast(&leases->news);
    }
    return first;
}

static Session *add_session(Leases *leases, uint64_t id)
{
    Session *session = g_new(Session, 1);
    *session = (Session){.id = id, .epoch = random_id(), .heard_us = clock_now_us()};
    g_hash_table_insert(leases->sessions, &session->id, session);
    return session;
}

static void finish_restoring(Leases *leases, Session *session)
{
    if (session->restored) {
        leases->restored_count--;
        leases->exclusive_ended = ++leases->clock;
    }
    session->restored = false;
}

static void empty_session(Leases *leases, Session *session)
{
    while (session->leases.head)
        drop(leases, session->leases.head->data);
    while (session->recalled.head)
        drop(leases, session->recalled.head->data);
    finish_restoring(leases, session);
    g_cond_broadcast(&leases->settled);
    g_cond_broadcast(&leases->news);
}

void leases_restore_session(Leases *leases, uint64_t session, int64_t overlap_us)
{
    LOCK(leases);
    Session *restored = add_session(leases, session);
    restored->restored = true;
    restored->heard_us += overlap_us;
    leases->restored_count++;
}

static void honour(Leases *leases, Session *session, const Atlas__Recall *honoured)
{
    Lease *lease = find_lease(find_directory(leases, honoured->dir), session->id);
    if (!honoured->dir)
        session->flush_done = MAX(session->flush_done, honoured->serial);
    if (!lease || !lease->recall || lease->recall != honoured->serial)
        return;
    if (lease->mode == MODE_DOWNGRADING) {
        set_mode(leases, lease, MODE_SHARED);
        set_recall(lease, 0);
    } else {
        drop(leases, lease);
    }
}

bool leases_renew(Leases *leases, const Atlas__Renewal *renewal)
{
    LOCK(leases);
    Session *session = find_session(leases, renewal->session);
    if (!session)
        session = add_session(leases, renewal->session);
    session->heard_us = clock_now_us();
    session->caches = renewal->caches;
    if (renewal->epoch != session->epoch)
        return false;
    /* The client is told at once that it may use its session. */
    if (!session->confirmed)
        session->announcement = UINT64_MAX;
    session->confirmed = true;
    finish_restoring(leases, session);
    for (size_t i = 0; i < renewal->n_honoured; i++)
        honour(leases, session, renewal->honoured[i]);
    g_cond_broadcast(&leases->settled);
    return true;
}

static bool has_news(const Leases *leases, const Session *session)
{
    return !session || session->recalled.length || session->flush_done < session->flush_wanted ||
           session->announcement != leases->announcement;
}

static void add_recall(Atlas__Notice *notice, uint64_t dir, uint64_t serial, bool keep_shared, Arena *arena)
{
    Atlas__Recall *recall = MESSAGE_NEW(arena, recall);
    recall->dir = dir;
    recall->serial = serial;
    recall->keep_shared = keep_shared;
    MESSAGE_APPEND(arena, notice, recalls, recall);
}

void leases_notice(Leases *leases, uint64_t id, bool wait, Atlas__Notice *notice, Arena *arena)
{
    LOCK(leases);
    int64_t deadline_us = clock_now_us() + NOTICE_INTERVAL_US;
    while (wait && !has_news(leases, find_session(leases, id)))
        wait = g_cond_wait_until(&leases->news, &leases->lock, deadline_us);
    Session *session = find_session(leases, id);
    if (!session)
        return;
    notice->epoch = session->epoch;
    notice->lease_ms = LEASE_US / MILLISECOND_US;
    session->announcement = leases->announcement;
    if (session->flush_done < session->flush_wanted)
        add_recall(notice, 0, session->flush_wanted, true, arena);
    for (GList *item = session->recalled.head; item; item = item->next) {
        const Lease *lease = item->data;
        add_recall(notice, lease->dir->ino, lease->recall, lease->mode == MODE_DOWNGRADING, arena);
    }
}

void leases_announce(Leases *leases)
{
    LOCK(leases);
    leases->announcement++;
    g_cond_broadcast(&leases->news);
}

void leases_end_session(Leases *leases, uint64_t id)
{
    LOCK(leases);
    Session *session = find_session(leases, id);
    if (session)
        empty_session(leases, session);
    g_hash_table_remove(leases->sessions, &id);
}

static gboolean is_forgettable(void *key G_GNUC_UNUSED, void *value, void *now_us)
{
    const Directory *dir = value;
    return !dir->leases &&
           MAX(dir->recalled_us + CONTENTION_US, dir->contended_until_us) < *(int64_t *)now_us;
}

void leases_expire(Leases *leases)
{
    LOCK(leases);
    int64_t now_us = clock_now_us();
    FOR_EACH_SESSION (leases) {
        if (session->heard_us + LEASE_US + EXPIRY_MARGIN_US < now_us) {
            empty_session(leases, session);
            g_hash_table_iter_remove(&iterator);
        }
    }
    g_hash_table_foreach_remove(leases->dirs, is_forgettable, &now_us);
}

bool leases_has_session(Leases *leases, uint64_t session)
{
    LOCK(leases);
    return find_session(leases, session);
}

unsigned leases_count_mounts(Leases *leases)
{
    LOCK(leases);
    unsigned count = 0;
    FOR_EACH_SESSION (leases)
        count += session->caches;
    return count;
}

uint64_t leases_ticket(Leases *leases)
{
    LOCK(leases);
    return leases->clock;
}

static bool others_are_restoring(Leases *leases, uint64_t id)
{
    const Session *own = leases->restored_count ? find_session(leases, id) : NULL;
    return leases->restored_count > (own && own->restored);
}

/* Recalls the leases of others that keep `session` from reading or writing. Returns true if none does. */
static bool clear_directory(Leases *leases, uint64_t session, uint64_t ino, bool write)
{
    Directory *dir = find_directory(leases, ino);
    if (!dir)
        return true;
    int64_t now_us = clock_now_us();
    if (dir->last_user != session)
        dir->alternated_us = now_us;
    dir->last_user = session;

    bool clear = true;
    bool recalled = false;
    for (GSList *item = dir->leases; item; item = item->next) {
        Lease *lease = item->data;
        if (lease->session->id != session && (write || is_exclusive(lease))) {
            recalled |= recall(leases, lease, !write);
            clear = false;
        }
    }
    bool again = recalled && dir->recalled_us && now_us - dir->recalled_us < CONTENTION_US;
    bool still = write && now_us < dir->contended_until_us && now_us - dir->alternated_us < CONTENTION_US;
    if (again || still)
        dir->contended_until_us = now_us + CONTENTION_US;
    if (recalled)
        dir->recalled_us = now_us;
    return clear;
}

static bool clear_directories(Leases *leases, uint64_t session, const GArray *dirs, bool write)
{
    bool clear = true;
    for (unsigned i = 0; i < dirs->len; i++)
        clear &= clear_directory(leases, session, g_array_index(dirs, uint64_t, i), write);
    return clear;
}

bool leases_await_writers(Leases *leases, uint64_t session, const GArray *dirs, uint64_t ticket)
{
    LOCK(leases);
    while (others_are_restoring(leases, session))
        g_cond_wait(&leases->settled, &leases->lock);
    clear_directories(leases, session, dirs, false);
    /* A directory that is clear once is clear enough: what its next holder does, it does after this call. */
    for (unsigned i = 0; i < dirs->len; i++)
        while (!clear_directory(leases, session, g_array_index(dirs, uint64_t, i), false))
            g_cond_wait(&leases->settled, &leases->lock);
    return leases->exclusive_ended > ticket;
}

static bool flush_is_pending(Leases *leases, uint64_t serial)
{
    FOR_EACH_SESSION (leases)
        if (session->restored || session->flush_done < MIN(serial, session->flush_wanted))
            return true;
    return false;
}

void leases_flush(Leases *leases, bool everyone)
{
    LOCK(leases);
    uint64_t serial = ++leases->clock;
    FOR_EACH_SESSION (leases)
        if (session->caches && (everyone || session->exclusive_count))
            session->flush_wanted = serial;
    g_cond_broadcast(&leases->news);
    while (flush_is_pending(leases, serial))
        g_cond_wait(&leases->settled, &leases->lock);
}

void leases_flush_session(Leases *leases, uint64_t id)
{
    LOCK(leases);
    Session *session = find_session(leases, id);
    if (!session || !session->caches)
        return;
    uint64_t serial = session->flush_wanted = ++leases->clock;
    g_cond_broadcast(&leases->news);
    while ((session = find_session(leases, id)) && session->flush_done < MIN(serial, session->flush_wanted))
        g_cond_wait(&leases->settled, &leases->lock);
}

static bool grant(Leases *leases, uint64_t id, uint64_t ino, bool exclusive)
{
    Session *session = find_session(leases, id);
    Directory *dir = find_directory(leases, ino);
    if (!session || !session->caches || !session->confirmed ||
        (dir && clock_now_us() < dir->contended_until_us))
        return false;
    for (GSList *item = dir ? dir->leases : NULL; item; item = item->next) {
        const Lease *other = item->data;
        if (other->recall || (other->session != session && (exclusive || is_exclusive(other))))
            return false;
    }
    if (!dir) {
        dir = g_new(Directory, 1);
        *dir = (Directory){.ino = ino, .last_user = id};
        g_hash_table_insert(leases->dirs, &dir->ino, dir);
    }
    Lease *lease = find_lease(dir, id);
    if (!lease) {
        lease = g_new(Lease, 1);
        *lease = (Lease){.session = session, .dir = dir, .link.data = lease};
        dir->leases = g_slist_prepend(dir->leases, lease);
        g_queue_push_tail_link(&session->leases, &lease->link);
    }
    set_mode(leases, lease, exclusive || is_exclusive(lease) ? MODE_EXCLUSIVE : MODE_SHARED);
    if (session->leases.length > MAX_LEASES_PER_SESSION)
        recall(leases, session->leases.head->data, false);
    return true;
}

bool leases_grant_shared(Leases *leases, uint64_t session, uint64_t dir, uint64_t ticket)
{
    LOCK(leases);
    size_t stripe = dir % STRIPES;
    return !leases->changes[stripe].under_way && leases->changes[stripe].ended <= ticket &&
           !others_are_restoring(leases, session) && grant(leases, session, dir, false);
}

bool leases_grant_exclusive(Leases *leases, uint64_t session, uint64_t dir, bool in_use)
{
    LOCK(leases);
    return (in_use || clock_now_us() >= leases->no_exclusive_until_us) && grant(leases, session, dir, true);
}

bool leases_is_exclusive(Leases *leases, uint64_t session, uint64_t dir)
{
    LOCK(leases);
    const Lease *lease = find_lease(find_directory(leases, dir), session);
    return lease && is_exclusive(lease);
}

static bool clear_exclusive(Leases *leases, uint64_t except)
{
    bool clear = true;
    FOR_EACH_SESSION (leases) {
        if (session->id == except || !session->exclusive_count)
            continue;
        clear = false;
        leases->no_exclusive_until_us = clock_now_us() + CLEARING_US;
        for (GList *item = session->leases.head, *next = NULL; item; item = next) {
            next = item->next;
            if (is_exclusive(item->data))
                recall(leases, item->data, true);
        }
    }
    return clear;
}

void leases_recall_exclusive(Leases *leases)
{
    LOCK(leases);
    clear_exclusive(leases, 0);
}

bool leases_claim(Leases *leases, const Claim *claim, GArray *claimed)
{
    LOCK(leases);
    /* Two restored sessions must not wait for each other to send what is pending. */
    if (!claim->delegated && (claim->reads->len || claim->writes->len) &&
        others_are_restoring(leases, claim->session))
        return false;
    bool clear = clear_directories(leases, claim->session, claim->writes, true);
    clear &= clear_directories(leases, claim->session, claim->reads, false);
    clear &= !claim->moves_placement || clear_exclusive(leases, claim->session);
    for (unsigned i = 0; clear && i < claim->writes->len; i++) {
        uint64_t dir = g_array_index(claim->writes, uint64_t, i);
        leases->changes[dir % STRIPES].under_way++;
        g_array_append_val(claimed, dir);
    }
    return clear;
}

void leases_release(Leases *leases, GArray *claimed)
{
    LOCK(leases);
    leases->clock++;
    for (unsigned i = 0; i < claimed->len; i++) {
        size_t stripe = g_array_index(claimed, uint64_t, i) % STRIPES;
        leases->changes[stripe].under_way--;
        leases->changes[stripe].ended = leases->clock;
    }
    g_array_set_size(claimed, 0);
}

void leases_yield(Leases *leases, uint64_t id)
{
    LOCK(leases);
    Session *session = find_session(leases, id);
    for (GList *item = session ? session->leases.head : NULL; item; item = item->next)
        set_mode(leases, item->data, MODE_SHARED);
}

void leases_wait(Leases *leases)
{
    LOCK(leases);
    g_cond_wait_until(&leases->settled, &leases->lock, clock_now_us() + WAIT_US);
}
