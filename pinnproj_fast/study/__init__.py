"""The paper's experiments: runs, Hessian spectra, tables and figures."""
