"""The games that come with the library, one to a file, written with its public interface."""
