"""ClusPR and iClusPR, with one file for each phase of the paper."""
