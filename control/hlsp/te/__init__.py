"""Traffic engineering: links and bundles, the TE database, path computation and meshes."""
