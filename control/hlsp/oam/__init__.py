"""Operations and maintenance: LSP ping and trace, and ICMP errors for labelled packets."""
