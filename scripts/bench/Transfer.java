import java.io.BufferedReader;
import java.io.InputStream;
import java.io.InputStreamReader;
import java.io.OutputStream;
import java.util.Random;
import org.apache.hadoop.conf.Configuration;
import org.apache.hadoop.fs.FileSystem;
import org.apache.hadoop.fs.Path;

/** Hadoop's client as it comes. For each line "write URL MIB", "read URL MIB" or "remove URL 0", prints its seconds. */
public class Transfer {
    static final byte[] BUFFER = new byte[1 << 20];

    static void run(String action, Path path, long mib) throws Exception {
        FileSystem fs = path.getFileSystem(new Configuration());
        if (action.equals("write")) {
            try (OutputStream out = fs.create(path, (short) 1)) {
                for (long i = 0; i < mib; i++) out.write(BUFFER);
            }
        } else if (action.equals("read")) {
            long total = 0;
            try (InputStream in = fs.open(path)) {
                for (int count; (count = in.read(BUFFER)) >= 0; ) total += count;
            }
            if (total != mib << 20) throw new IllegalStateException(path + " has " + total + " bytes");
        } else {
            fs.delete(path, false);
        }
    }

    public static void main(String[] args) throws Exception {
        new Random(1).nextBytes(BUFFER);
        BufferedReader orders = new BufferedReader(new InputStreamReader(System.in));
        for (String line; (line = orders.readLine()) != null; ) {
            String[] words = line.split(" ");
            long start = System.nanoTime();
            run(words[0], new Path(words[1]), Long.parseLong(words[2]));
            System.out.println((System.nanoTime() - start) / 1e9);
        }
    }
}
