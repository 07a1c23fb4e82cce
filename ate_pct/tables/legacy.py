"""Moved to rtf_and_xml."""

from ate_pct.tables.rtf_and_xml import rtf, spreadsheet_xml

__all__ = ["rtf", "spreadsheet_xml"]
