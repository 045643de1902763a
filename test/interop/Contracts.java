import java.io.IOException;
import java.net.URI;
import org.apache.hadoop.conf.Configuration;
import org.apache.hadoop.fs.FileSystem;
import org.apache.hadoop.fs.Path;
import org.apache.hadoop.fs.contract.*;
import org.junit.runner.Description;
import org.junit.runner.JUnitCore;
import org.junit.runner.notification.Failure;
import org.junit.runner.notification.RunListener;

/** Runs one of Hadoop's contract suites, and prints a line for each test. Usage: Contracts URL SUITE */
public class Contracts {
    static URI url;

    /** What HDFS claims for itself, but for concat, path handles and removing a tree in one step. */
    static final String[] CLAIMS = {
        "test.root-tests-enabled", "is-case-sensitive", "rejects-seek-past-eof",
        "rename-returns-false-if-dest-exists", "rename-returns-false-if-source-missing",
        "supports-append", "supports-atomic-rename", "supports-block-locality", "supports-getfilestatus",
        "supports-hflush", "supports-hsync", "supports-positioned-readable", "supports-seek", "supports-settimes",
        "supports-strict-exceptions", "supports-unbuffer", "supports-unix-permissions",
    };

    static class Gateway extends AbstractFSContract {
        Gateway(Configuration conf) {
            super(conf);
            for (String claim : CLAIMS) conf.setBoolean("fs.contract." + claim, true);
        }

        public FileSystem getTestFileSystem() throws IOException { return FileSystem.get(url, getConf()); }
        public String getScheme() { return "hdfs"; }
        public Path getTestPath() { return new Path("/test"); }
    }

    public static class Open extends AbstractContractOpenTest {
        protected AbstractFSContract createContract(Configuration conf) { return new Gateway(conf); }
    }

    public static class Create extends AbstractContractCreateTest {
        protected AbstractFSContract createContract(Configuration conf) { return new Gateway(conf); }
    }

    public static class Seek extends AbstractContractSeekTest {
        protected AbstractFSContract createContract(Configuration conf) { return new Gateway(conf); }
    }

    public static class Rename extends AbstractContractRenameTest {
        protected AbstractFSContract createContract(Configuration conf) { return new Gateway(conf); }
    }

    public static class Delete extends AbstractContractDeleteTest {
        protected AbstractFSContract createContract(Configuration conf) { return new Gateway(conf); }
    }

    public static class Mkdir extends AbstractContractMkdirTest {
        protected AbstractFSContract createContract(Configuration conf) { return new Gateway(conf); }
    }

    public static class Status extends AbstractContractGetFileStatusTest {
        protected AbstractFSContract createContract(Configuration conf) { return new Gateway(conf); }
    }

    public static class Root extends AbstractContractRootDirectoryTest {
        protected AbstractFSContract createContract(Configuration conf) { return new Gateway(conf); }
    }

    public static class Append extends AbstractContractAppendTest {
        protected AbstractFSContract createContract(Configuration conf) { return new Gateway(conf); }
    }

    static class Printer extends RunListener {
        String outcome;

        public void testStarted(Description test) { outcome = "passed"; }
        public void testAssumptionFailure(Failure failure) { outcome = "skipped"; }
        public void testFinished(Description test) { System.out.println(test.getMethodName() + " " + outcome); }
        public void testIgnored(Description test) { System.out.println(test.getMethodName() + " skipped"); }

        public void testFailure(Failure failure) {
            outcome = "failed";
            System.err.println(failure.getTestHeader() + ": " + failure.getTrace());
        }
    }

    public static void main(String[] args) throws Exception {
        url = URI.create(args[0]);
        JUnitCore junit = new JUnitCore();
        junit.addListener(new Printer());
        System.exit(junit.run(Class.forName("Contracts$" + args[1])).wasSuccessful() ? 0 : 1);
    }
}
