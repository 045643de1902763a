#include "gateway/refusals.h"

#include "base/error.h"

#define HADOOP "org.apache.hadoop."

/* WebHDFS answers a conflict with 403. The last row is for whatever is not the caller's fault. */
static const Refusal refusals[] = {
    {ENOENT, 404, "java.io.FileNotFoundException"},
    {EISDIR, 404, "java.io.FileNotFoundException"},
    {ELOOP, 404, "java.io.FileNotFoundException"},
    {ENOKEY, 401, "java.lang.SecurityException"},
    {EACCES, 403, HADOOP "security.AccessControlException"},
    {EPERM, 403, HADOOP "security.AccessControlException"},
    {EROFS, 403, HADOOP "security.AccessControlException"},
    {EEXIST, 403, HADOOP "fs.FileAlreadyExistsException"},
    {ENOTDIR, 403, HADOOP "fs.ParentNotDirectoryException"},
    {ENOTEMPTY, 403, HADOOP "fs.PathIsNotEmptyDirectoryException"},
    {EBUSY, 403, HADOOP "hdfs.protocol.AlreadyBeingCreatedException"},
    {ENOLCK, 403, HADOOP "hdfs.server.namenode.LeaseExpiredException"},
    {EDQUOT, 403, HADOOP "hdfs.protocol.DSQuotaExceededException"},
    {ENOSPC, 507, "java.io.IOException"},
    {EINVAL, 400, "java.lang.IllegalArgumentException"},
    {E2BIG, 400, "java.lang.IllegalArgumentException"},
    {EFBIG, 400, "java.lang.IllegalArgumentException"},
    {ENOTSUP, 400, "java.lang.UnsupportedOperationException"},
    {ENAMETOOLONG, 414, "java.lang.IllegalArgumentException"},
    {ENOSYS, 405, HADOOP "ipc.RpcNoSuchMethodException"},
    {0, 503, "java.io.IOException"},
};

const Refusal *refusal_of(const GError *error)
{
    const Refusal *refusal = refusals;
    while (refusal->code && !error_is(error, refusal->code))
        refusal++;
    return refusal;
}
