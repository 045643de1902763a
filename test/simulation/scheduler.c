#include "test/simulation/scheduler.h"

#include "test/simulation/run.h"

#include <errno.h>
#include <link.h>
#include <sys/mman.h>
#include <ucontext.h>

#ifdef __SANITIZE_ADDRESS__
#include <sanitizer/asan_interface.h>
#else
#define __sanitizer_start_switch_fiber(saved, bottom, size) ((void)(saved), (void)(bottom), (void)(size))
#define __sanitizer_finish_switch_fiber(saved, bottom, size) ((void)(saved), (void)(bottom), (void)(size))
#define ASAN_UNPOISON_MEMORY_REGION(start, size) ((void)(start), (void)(size))
#endif

#define STACK_BYTES ((size_t)2 << 20)
#define GUARD_BYTES ((size_t)64 << 10)
/* Product code takes a time of 0 to mean "never". */
#define START_US (100 * SECOND_US)
/* No run is this long unless something waits for ever. */
#define END_US (START_US + 900 * SECOND_US)

struct Thread {
    Process *process;
    GThreadFunc run;
    void *context, *result;
    ucontext_t registers;
    char *stack;
    char *locals; /* its copy of the program's thread-local variables */
    const void *awaited;
    int64_t due_us;
    bool returned;
};

static int64_t now_us = START_US;
static GPtrArray *threads; /* those that have not ended */
static GSList *spare_stacks;
static Thread *running;
static double preemption_percent;

/* The real thread, on which scheduler_run() chooses the next. */
static struct {
    ucontext_t registers;
    const void *stack;
    size_t stack_bytes;
    char *locals, *initial_locals;
    size_t locals_bytes;
} host;

/* AddressSanitizer intercepts swapcontext(), and would forget what it knows of the stack. */
__attribute__((noinline)) static void jump(ucontext_t *from, const ucontext_t *to)
{
    volatile bool resumed = false;
    getcontext(from);
    if (!resumed) {
        resumed = true;
        setcontext(to);
    }
}

static void leave_thread(void)
{
    int saved_errno = errno;
    void *saved = NULL;
    __sanitizer_start_switch_fiber(scheduler_has_ended(running) ? NULL : &saved, host.stack,
                                   host.stack_bytes);
    jump(&running->registers, &host.registers);
    __sanitizer_finish_switch_fiber(saved, &host.stack, &host.stack_bytes);
    errno = saved_errno;
}

static void enter_thread(Thread *thread)
{
    void *saved = NULL;
    running = thread;
    memcpy(host.locals, thread->locals, host.locals_bytes);
    __sanitizer_start_switch_fiber(&saved, thread->stack, STACK_BYTES);
    jump(&host.registers, &thread->registers);
    __sanitizer_finish_switch_fiber(saved, NULL, NULL);
    memcpy(thread->locals, host.locals, host.locals_bytes);
    running = NULL;
}

static void start_thread(void)
{
    __sanitizer_finish_switch_fiber(NULL, &host.stack, &host.stack_bytes);
    running->result = running->run(running->context);
    running->returned = true;
    leave_thread();
}

static char *take_stack(void)
{
    char *stack = spare_stacks ? spare_stacks->data : NULL;
    spare_stacks = g_slist_delete_link(spare_stacks, spare_stacks);
    if (stack)
        return stack;
    stack = mmap(NULL, STACK_BYTES, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_STACK, -1, 0);
    if (stack == MAP_FAILED || mprotect(stack, GUARD_BYTES, PROT_NONE) != 0)
        run_fail("make a stack: %s", g_strerror(errno));
    return stack;
}

Thread *scheduler_spawn(Process *process, GThreadFunc run, void *context)
{
    Thread *thread = g_new(Thread, 1);
    *thread = (Thread){.process = process,
                       .run = run,
                       .context = context,
                       .stack = take_stack(),
                       .locals = g_memdup2(host.initial_locals, host.locals_bytes)};
    g_ptr_array_add(threads, thread);
    getcontext(&thread->registers);
    thread->registers.uc_stack = (stack_t){.ss_sp = thread->stack, .ss_size = STACK_BYTES};
    makecontext(&thread->registers, start_thread, 0);
    return thread;
}

/* The program itself is the first object. Some of its code has thread-local variables. */
static int find_locals(struct dl_phdr_info *program, size_t size, void *context)
{
    (void)size;
    (void)context;
    for (int i = 0; i < program->dlpi_phnum; i++)
        if (program->dlpi_phdr[i].p_type == PT_TLS)
            host.locals_bytes = program->dlpi_phdr[i].p_memsz;
    host.locals = program->dlpi_tls_data;
    host.initial_locals = g_memdup2(host.locals, host.locals_bytes);
    return 1;
}

/* One of those that can run soonest, with the clock moved on to then. */
static Thread *choose_thread(void)
{
    Thread *chosen = NULL;
    int64_t soonest_us = END_US;
    for (unsigned i = 0, ties = 0; i < threads->len; i++) {
        Thread *thread = threads->pdata[i];
        int64_t due_us = MAX(now_us, MAX(thread->due_us, thread->process->paused_until_us));
        if (due_us < soonest_us)
            ties = 0;
        if (due_us <= soonest_us && (!ties++ || choose(ties) == 0)) {
            chosen = thread;
            soonest_us = due_us;
        }
    }
    if (!chosen)
        run_fail("the run does not end: something waits for ever");
    now_us = soonest_us;
    return chosen;
}

void scheduler_run(GThreadFunc first, void *context)
{
    dl_iterate_phdr(find_locals, NULL);
    threads = g_ptr_array_new();
    preemption_percent = CHOOSE_FROM(double, 0, 2, 10, 30);
    for (const Thread *last = scheduler_spawn(scheduler_new_process("test"), first, context);
         !last->returned;) {
        Thread *thread = choose_thread();
        enter_thread(thread);
        if (!thread->returned)
            continue;
        /* The stack of a thread that was killed is not used again: a static variable may point into it. */
        ASAN_UNPOISON_MEMORY_REGION(thread->stack, STACK_BYTES);
        spare_stacks = g_slist_prepend(spare_stacks, thread->stack);
        g_free(thread->locals);
        g_ptr_array_remove(threads, thread);
        scheduler_wake(thread);
    }
}

Process *scheduler_new_process(const char *name)
{
    return g_memdup2(&(Process){.name = name}, sizeof(Process));
}

void scheduler_kill(Process *process)
{
    process->dead = true;
    for (unsigned i = threads->len; i > 0; i--)
        if (scheduler_has_ended(threads->pdata[i - 1]))
            scheduler_wake(g_ptr_array_remove_index(threads, i - 1));
    if (running->process == process)
        leave_thread();
}

bool scheduler_has_ended(const Thread *thread)
{
    return thread->returned || thread->process->dead;
}

void *scheduler_join(Thread *thread)
{
    while (!scheduler_has_ended(thread))
        scheduler_wait(thread, NEVER);
    return thread->result;
}

Thread *scheduler_thread(void)
{
    return running;
}

Process *scheduler_process(void)
{
    return running ? running->process : NULL;
}

int64_t scheduler_now_us(void)
{
    return now_us;
}

int64_t scheduler_tick_us(void)
{
    return ++now_us;
}

bool scheduler_wait(const void *object, int64_t deadline_us)
{
    running->awaited = object;
    running->due_us = deadline_us;
    leave_thread();
    return !g_steal_pointer(&running->awaited);
}

static void wake_thread(Thread *thread)
{
    thread->awaited = NULL;
    thread->due_us = 0;
}

void scheduler_wake(const void *object)
{
    for (unsigned i = 0; i < threads->len; i++)
        if (((Thread *)threads->pdata[i])->awaited == object)
            wake_thread(threads->pdata[i]);
}

void scheduler_wake_one(const void *object)
{
    Thread *chosen = NULL;
    for (unsigned i = 0, waiters = 0; i < threads->len; i++)
        if (((Thread *)threads->pdata[i])->awaited == object && choose(++waiters) == 0)
            chosen = threads->pdata[i];
    if (chosen)
        wake_thread(chosen);
}

void scheduler_sleep(int64_t duration_us)
{
    scheduler_wait(NULL, now_us + duration_us);
}

void scheduler_stall(int64_t duration_us)
{
    scheduler_sleep(duration_us);
    running->process->stalled_us += duration_us;
}

void scheduler_preempt(void)
{
    if (chance(preemption_percent))
        scheduler_stall(choose_us(1, chance(2) ? 200 * MILLISECOND_US : MILLISECOND_US));
}
