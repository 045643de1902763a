/* The kernel's requests, as calls to client/. The kernel checks permissions (default_permissions). */
#pragma once

#include "client/views/views.h"
#include "fuse/handles.h"
#include "fuse/nodes.h"

/* The session's user data. */
typedef struct {
    Client *client;
    struct fuse_session *session;
} Filesystem;

/* Each fills in its part of the table. */
void ops_names(struct fuse_lowlevel_ops *ops);
void ops_attrs(struct fuse_lowlevel_ops *ops);
void ops_directories(struct fuse_lowlevel_ops *ops);
void ops_files(struct fuse_lowlevel_ops *ops);
void ops_locks(struct fuse_lowlevel_ops *ops);

/* An open file or view. */
typedef struct {
    OpenHandle open;
    File *file;
    Node *node;
    bool follows_size; /* see sizes_open() */
    ViewResult *view;
    bool writes_window;  /* the view's */
    bool bypasses_cache; /* the kernel then leaves it to the mount to sync a write that asks for that */
    bool maps_object;    /* it could write the object through a mapping, which the kernel does not notice */
} Handle;

/* fuse/reply.c: what they share. */

Client *client_of(fuse_req_t request);
struct fuse_session *session_of(fuse_req_t request);
void *handle_of(const struct fuse_file_info *info);
/* The caller's, as gid_t. */
GArray *groups_of(fuse_req_t request);
NewInode new_inode(fuse_req_t request, fuse_ino_t dir, const char *name, mode_t mode);

/* These are for replies to the kernel alone. */
struct stat stat_of(const Attr *attr);
struct fuse_entry_param entry_param_of(const Answer *answer);

/* Replies with the error's errno, or with success for NULL. This is the one place that decides what an
 * application sees, and logs what an errno cannot say. */
void reply_status(fuse_req_t request, const GError *error);

/* The same for a request on a node rather than a name. If another client has removed its inode, the kernel is
 * told to look the name up again. */
void reply_node_status(fuse_req_t request, const GError *error);

/* The fields of a SetAttr that clear what this caller's change to the file must. */
uint32_t privileges_to_drop(fuse_req_t request, const Attr *attr);

/* Clears set-user-ID and set-group-ID, as a write by anybody but root must. */
bool drop_privileges(fuse_req_t request, fuse_ino_t id, GError **error);

/* Call when an inode is read or opened for reading. Sets its access time, if the mount's flags ask for that.
 */
void note_access(fuse_req_t request, fuse_ino_t id);
