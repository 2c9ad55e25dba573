"""Scanned PDF. pikepdf knows how a page is stored, and PDFium what it shows."""
