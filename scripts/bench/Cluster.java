import java.io.File;
import org.apache.hadoop.hdfs.HdfsConfiguration;
import org.apache.hadoop.hdfs.MiniDFSCluster;

/** Real HDFS on loopback, with one data node. Prints its URL, and runs until its input ends. Usage: Cluster DIR */
public class Cluster {
    public static void main(String[] args) throws Exception {
        try (MiniDFSCluster cluster =
                new MiniDFSCluster.Builder(new HdfsConfiguration(), new File(args[0])).numDataNodes(1).build()) {
            cluster.waitActive();
            System.out.println("hdfs://127.0.0.1:" + cluster.getNameNodePort());
            System.in.read();
        }
        System.exit(0);
    }
}
